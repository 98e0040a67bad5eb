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
from .log_density import LogDensity, Posterior, Unsplit
from .modes import Climber, Mode, Optimum, Start, as_arrays
from .sampling.shapes import by_block

_CANDIDATES_PER_START = 4
_MOST_ROUNDS = 4
_STARTS_PER_COVARIANCE = 4
_COSTLY_WIDTH = 0.15  # a first guess of the covariance's posterior width, over its prior's
# A rival is judged under the best mode's covariance, and would gain from one of its own.
_WORTH_A_CLIMB = 1e-8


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
        climber = Climber(jobs, scale, is_smooth(density))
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
        own = np.reshape([density.unconstrain(start) for start in hints.starts()], (-1, len(scale)))
        shape, split = (count, _CANDIDATES_PER_START, len(scale)), not density.cheap.all()
        optima: list[Optimum] = []
        modes: list[Mode] = []
        with progress_bar("Searching for modes", 0, self.show) as bar:
            for batch in np.array_split(candidates, _MOST_ROUNDS):
                groups = batch[: count * _CANDIDATES_PER_START].reshape(shape)
                if split:
                    starts = _surveyed_starts(
                        climber, own, groups, modes, _guesses(density, batch, count)
                    )
                else:
                    best = jobs.map(lambda group: max(group, key=jobs.height), groups)
                    starts, own = [(point, np.diag(scale)) for point in [*own, *best]], own[:0]
                bar.total += len(starts)
                reached = climber.climb_all(starts, bar.update)
                optima += [_relabelled(hints, density, jobs, optimum) for optimum in reached]
                known, modes = modes, climber.distinct_modes(optima, modes)
                # A survey at a guess of the covariance settles nothing.
                if not count or ((known or not split) and _is_settled(modes, known, optima)):
                    break
        if not modes:
            raise ValueError(
                f"The log-density is not finite at any of {len(optima)} starting points. Check "
                "that the priors allow only values at which the model is defined."
            )
        return modes

    def _coarse_modes(self, density: LogDensity, coarser: CalibrationModel) -> list[Start]:
        """The point and root of each mode of ``coarser``, in the coordinates of ``density``."""
        rough = LogDensity(coarser)
        with open_jobs(rough, self.executor, self.checkpoint) as jobs:
            modes = self.modes(rough, jobs)
        return [_carried_over(mode, rough, density) for mode in modes]


def is_smooth(density: LogDensity) -> bool:
    """Whether the gradient is free of small jumps. A black box's has them from its rounding."""
    return internals(density.model).search.smooth_gradient and not density.black_boxes


def _guesses(density: LogDensity, draws: np.ndarray, count: int) -> list[np.ndarray]:
    """Points for their covariances: the model's own, and prior draws if there are many starts."""
    typical = density.constrain(np.median(draws, axis=0))
    own = internals(density.model).search.covariance_starts() or [{}]
    guesses = [density.unconstrain(typical | start) for start in own]
    return [*guesses, *draws][: max(count // _STARTS_PER_COVARIANCE, len(guesses))]


def _surveyed_starts(
    climber: Climber,
    own: np.ndarray,
    groups: np.ndarray,
    modes: list[Mode],
    bases: list[np.ndarray],
) -> list[Start]:
    """Climb the cheap coordinates from many starts, to find the few that are worth a costly climb.

    The covariance is that of the best mode so far. Before there is one it is each of ``bases``,
    under which rivals cannot be judged, so the best alone goes on.
    """
    jobs, cheap, root = climber.jobs, climber.jobs.cheap, np.diag(_COSTLY_WIDTH * climber.scale)
    if modes:
        bases, root = [modes[0].point], by_block(modes[0], cheap).root
        own = np.vstack([own, *(mode.point for mode in modes)])

    def starts_at(turn: int) -> list[Start]:
        share = groups[turn :: len(bases)]
        found = jobs.run(
            _survey, bases[turn], own, share, climber.scale, climber.smooth, sliced=False
        )
        starts = []
        for values, _, own_root in list(zip(*found, strict=True))[: None if modes else 1]:
            point, whole = bases[turn].copy(), root.copy()
            point[cheap], whole[np.ix_(cheap, cheap)] = values, own_root
            if all(
                np.linalg.norm(np.linalg.solve(own_root, m.point[cheap] - values)) > 1
                for m in modes
            ):
                starts.append((point, whole))
        return starts

    return [start for starts in jobs.map(starts_at, range(len(bases))) for start in starts]


def _survey(
    posterior: Posterior,
    point: np.ndarray,
    own: np.ndarray,
    groups: np.ndarray,
    scale: np.ndarray,
    smooth: bool,
) -> tuple[np.ndarray, ...]:
    """The modes in the cheap coordinates, with the others as in ``point``: `Mode`'s fields."""
    cheap = posterior.cheap
    jobs = Jobs(Unsplit(posterior.given(point), np.ones(cheap.sum(), bool)))
    climber = Climber(jobs, scale[cheap], smooth, _WORTH_A_CLIMB)
    points = [*own[:, cheap], *(max(group, key=jobs.height) for group in groups[..., cheap])]
    starts = [(each, np.diag(climber.scale)) for each in points or [point[cheap]]]
    return as_arrays(climber.distinct_modes(climber.climb_all(starts, lambda: None), []))


def _relabelled(hints: Search, density: LogDensity, jobs: Jobs, optimum: Optimum) -> Optimum:
    """So that mirror images count as one mode, if the priors too make them equally high."""
    point, height = optimum
    draw = density.constrain(point)
    if (ordered := hints.relabelled(draw)) is not draw:
        mirrored = density.unconstrain(ordered)
        if np.isclose(jobs.height(mirrored), height, rtol=1e-9, atol=1e-3):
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
        return all(mode in known for mode in modes)
    reached = sum(height > modes[0].log_density - 1 for _, height in optima)
    return len(modes) == 1 and reached >= min(3, len(optima))
