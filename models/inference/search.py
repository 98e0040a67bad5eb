"""Where the search for modes starts, and when it stops."""

from dataclasses import dataclass

import numpy as np

from ..core.interfaces import Search
from ..core.likelihood import observed_values
from ..core.messages import progress_bar
from ..core.model import CalibrationModel, coarser_model, internals
from ..core.parallel import Executor
from .execution.checkpoints import Checkpoint
from .execution.jobs import Jobs, open_jobs
from .log_density import LogDensity
from .modes import Climber, Mode, Optimum, Start

_CANDIDATES_PER_START = 4
_MOST_ROUNDS = 4


@dataclass(frozen=True)
class ModeSearch:
    """The options of a search, which hold for a model and for its coarser ones."""

    starts: int | None
    rng: np.random.Generator
    executor: Executor
    checkpoint: Checkpoint | None
    show: bool | None

    def modes(self, density: LogDensity, jobs: Jobs) -> list[Mode]:
        """Climb from the modes of a coarser model, or failing that from the prior."""
        model, hints = density.model, internals(density.model).search
        count = hints.random_starts if self.starts is None else self.starts
        needed = count * _CANDIDATES_PER_START * _MOST_ROUNDS
        draws = density.prior_draws(max(100, needed), self.rng)
        candidates = np.array([density.unconstrain(draw) for draw in draws])
        lower, upper = np.quantile(candidates, [0.16, 0.84], axis=0)
        scale = np.where(upper > lower, (upper - lower) / 2, 1.0)
        climber = Climber(jobs, scale, hints.smooth_gradient)
        if (coarser := coarser_model(model)) is not None:
            starts = self._coarse_modes(density, coarser)
            stage = f"Refining on {observed_values(model).size:,}"
            with progress_bar(stage, len(starts), self.show) as bar:
                if modes := climber.distinct_modes(climber.climb_all(starts, bar.update), []):
                    return modes
        # A vague prior's far tails are slow to climb out of, and hold no mode.
        candidates = candidates.clip(lower - scale, upper + scale)
        return self._from_the_prior(density, climber, candidates, count)

    def _from_the_prior(
        self, density: LogDensity, climber: Climber, candidates: np.ndarray, count: int
    ) -> list[Mode]:
        """Climb from the model's own starts and ``count`` candidates, again while modes turn up."""
        hints, jobs, scale = internals(density.model).search, climber.jobs, climber.scale
        points = [density.unconstrain(start) for start in hints.starts()]
        shape = (count, _CANDIDATES_PER_START, len(scale))
        optima: list[Optimum] = []
        modes: list[Mode] = []
        with progress_bar("Searching for modes", 0, self.show) as bar:
            for batch in np.array_split(candidates, _MOST_ROUNDS):
                groups = batch[: count * _CANDIDATES_PER_START].reshape(shape)
                points += jobs.map(lambda group: max(group, key=lambda x: jobs(x)[0]), groups)
                bar.total += len(points)
                starts = [(point, np.diag(scale)) for point in points]
                reached = climber.climb_all(starts, bar.update)
                optima += [_relabelled(hints, density, jobs, optimum) for optimum in reached]
                known, points = modes, []
                modes = climber.distinct_modes(optima, known)
                if not count or _is_settled(modes, known, optima):
                    break
        if not modes:
            raise ValueError(
                f"The log-density is not finite at any of {len(optima)} starting points. Check "
                "that the priors allow only values at which the model is defined."
            )
        return modes

    def _coarse_modes(self, density: LogDensity, coarser: CalibrationModel) -> list[Start]:
        """The point and root of each mode of ``coarser``, in the coordinates of ``density``."""
        rough = LogDensity(coarser, compiled=False)
        with open_jobs(rough, self.executor, self.checkpoint, compiled=False) as jobs:
            modes = self.modes(rough, jobs)
        return [_carried_over(mode, rough, density) for mode in modes]


def _relabelled(hints: Search, density: LogDensity, jobs: Jobs, optimum: Optimum) -> Optimum:
    """So that mirror images count as one mode, if the priors too make them equally high."""
    point, height = optimum
    draw = density.constrain(point)
    if (ordered := hints.relabelled(draw)) is not draw:
        mirrored = density.unconstrain(ordered)
        if np.isclose(jobs(mirrored)[0], height, rtol=1e-9, atol=1e-3):
            return mirrored, height
    return point, height


def _carried_over(mode: Mode, source: LogDensity, target: LogDensity) -> Start:
    """Through the parameters' own values, since priors that follow the data differ in bounds."""
    step = 1e-3
    point, *moved = (
        target.unconstrain(source.constrain(x))
        for x in [mode.point, *(mode.point + step * mode.root.T)]
    )
    root = (moved - point).T / step
    # A value outside the target's bounds is centred, and would have no room to move.
    lost = ~root.any(axis=1)
    root[lost] = mode.root[lost]
    return point, root


def _is_settled(modes: list[Mode], known: list[Mode], optima: list[Optimum]) -> bool:
    """A round that adds no mode ends the search. So does one mode that several starts reached."""
    if not modes:
        return False
    if known:
        return all(any(mode is old for old in known) for mode in modes)
    reached = sum(height > modes[0].log_density - 1 for _, height in optima)
    return len(modes) == 1 and reached >= min(3, len(optima))
