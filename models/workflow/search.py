"""Where the search for modes starts, and when it stops."""

import numpy as np

from ..core.model import CalibrationModel
from ..core.threads import parallel_map
from .log_density import LogDensity
from .modes import Mode, climb_all, distinct_modes
from .progress import progress_bar

_CANDIDATES_PER_START = 4
_MOST_ROUNDS = 4


def search_modes(
    model: CalibrationModel,
    density: LogDensity,
    starts: int | None,
    rng: np.random.Generator,
    show: bool | None,
) -> list[Mode]:
    """Climb from the model's own starts and from prior draws, and again while modes turn up."""
    count = model._random_starts if starts is None else starts
    draws = density.prior_draws(max(100, count * _CANDIDATES_PER_START * _MOST_ROUNDS), rng)
    candidates = np.array([density.unconstrain(draw) for draw in draws])
    lower, upper = np.quantile(candidates, [0.16, 0.84], axis=0)
    scale = np.where(upper > lower, (upper - lower) / 2, 1.0)
    # A vague prior's far tails are slow to climb out of, and hold no mode.
    candidates = candidates.clip(lower - scale, upper + scale)

    points = [density.unconstrain(start) for start in model._starts()]
    optima: list[tuple[np.ndarray, float]] = []
    modes: list[Mode] = []
    with progress_bar("Compiling", 1, show) as bar:
        density(candidates[0])
        bar.update()
    with progress_bar("Searching for modes", 0, show) as bar:
        for batch in np.array_split(candidates, _MOST_ROUNDS):
            groups = batch[: count * _CANDIDATES_PER_START].reshape(
                count, _CANDIDATES_PER_START, density.size
            )
            points += parallel_map(lambda group: max(group, key=lambda x: density(x)[0]), groups)
            bar.total += len(points)
            optima += climb_all(density, points, scale, model._kinked, bar.update)
            known, points = modes, []
            modes = distinct_modes(density, optima, scale, known, model._kinked)
            if not count or _is_settled(modes, known, optima):
                break
    if not modes:
        raise ValueError(
            f"The log-density is not finite at any of {len(optima)} starting points. Check that "
            "the priors allow only values at which the model is defined."
        )
    return modes


def _is_settled(
    modes: list[Mode], known: list[Mode], optima: list[tuple[np.ndarray, float]]
) -> bool:
    """A round that adds no mode ends the search. So does one mode that several starts reached."""
    if not modes:
        return False
    if known:
        return all(any(mode is old for old in known) for mode in modes)
    reached = sum(height > modes[0].log_density - 1 for _, height in optima)
    return len(modes) == 1 and reached >= min(3, len(optima))
