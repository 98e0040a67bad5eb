"""Where the search for modes starts, and when it stops."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.likelihood import observed_values
from ..core.messages import progress_bar
from ..core.model import CalibrationModel, coarser_model, internals
from ..core.parallel import Executor
from .execution.checkpoints import Checkpoint
from .execution.jobs import Jobs, open_jobs
from .log_density import LogDensity, Posterior, Unsplit
from .modes import Climber, Mode, Optimum, Start, as_arrays, heavy_modes
from .sampling.shapes import by_block
from .symmetries import Symmetries, carried_over, turned_toward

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
        """Climb from the modes of a coarser model, or failing that from the prior.

        They are heaviest first. The last may be a rival that is too light to sample.
        """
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
        symmetries = Symmetries(density, jobs, scale)
        optima: list[Optimum] = []
        modes: list[Mode] = []
        with progress_bar("Searching for modes", 0, self.show) as bar:
            for batch in np.array_split(candidates, _MOST_ROUNDS):
                groups = batch[: count * _CANDIDATES_PER_START].reshape(shape)
                if split:
                    starts = _surveyed_starts(
                        climber, symmetries, own, groups, modes, _guesses(density, batch, count)
                    )
                else:
                    best = jobs.map(lambda group: max(group, key=jobs.height), groups)
                    starts, own = [(point, np.diag(scale)) for point in [*own, *best]], own[:0]
                bar.total += len(starts)
                reached = climber.climb_all(starts, bar.update)
                optima += symmetries.gathered(reached, [point for point, _ in optima])
                known, modes = modes, climber.distinct_modes(optima, modes)
                # A survey at a guess of the covariance settles nothing.
                if not count or ((known or not split) and _is_settled(modes, known, optima)):
                    break
        if not modes:
            raise ValueError(
                f"The log-density is not finite at any of {len(optima)} starting points. Check "
                "that the priors allow only values at which the model is defined."
            )
        return symmetries.described(_rivals(climber, symmetries, modes))

    def _coarse_modes(self, density: LogDensity, coarser: CalibrationModel) -> list[Start]:
        """The point and root of each mode of ``coarser``, in the coordinates of ``density``."""
        rough = LogDensity(coarser)
        with open_jobs(rough, self.executor, self.checkpoint) as jobs:
            modes = self.modes(rough, jobs)

        def refined(point: np.ndarray) -> np.ndarray:
            """By the parameters' values, since priors that follow the data differ in bounds."""
            return turned_toward(density.unconstrain(rough.constrain(point)), point, density.wraps)

        return [carried_over(mode, refined) for mode in modes]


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
    symmetries: Symmetries,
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
        starts: list[Start] = []
        known = [mode.point for mode in modes]
        for values, _, own_root in list(zip(*found, strict=True))[: None if modes else 1]:
            point, whole = bases[turn].copy(), root.copy()
            point[cheap], whole[np.ix_(cheap, cheap)] = values, own_root
            if _is_new(symmetries, point, own_root, [*known, *(each for each, _ in starts)]):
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


def _rivals(climber: Climber, symmetries: Symmetries, modes: list[Mode]) -> list[Mode]:
    """With the tops reached from the model's rivals to the best: one of them, however light."""
    density, jobs, best = symmetries.density, climber.jobs, modes[0]
    draws = internals(density.model).search.rivals(symmetries.draw(best.point))
    if not draws:
        return modes
    cheap, anchors = jobs.cheap, [mode.point for mode in modes]
    starts: list[Start] = []
    for own in map(density.unconstrain, draws):
        groups = np.empty((0, 1, len(own)))
        found = jobs.run(
            _survey, best.point, own[None], groups, climber.scale, climber.smooth, sliced=False
        )
        for values, _, own_root in zip(*found, strict=True):
            point, root = best.point.copy(), by_block(best, cheap).root
            point[cheap], root[np.ix_(cheap, cheap)] = values, own_root
            if _is_new(symmetries, point, own_root, [*anchors, *(each for each, _ in starts)]):
                starts.append((point, root))
    optima = symmetries.gathered(climber.climb_all(starts, lambda: None), anchors)
    every = replace(climber, least_weight=0.0, hopeless=np.inf).distinct_modes(optima, modes)
    heavy = heavy_modes(every)
    return [*heavy, *[mode for mode in every if mode not in heavy and mode not in modes][:1]]


def _is_new(
    symmetries: Symmetries, point: np.ndarray, root: np.ndarray, known: list[np.ndarray]
) -> bool:
    """Whether it is over a standard deviation from each, in the cheap coordinates of ``root``."""
    cheap = symmetries.jobs.cheap
    gaps = (symmetries.nearest(each, [point]) - point for each in known)
    return all(np.linalg.norm(np.linalg.solve(root, gap[cheap])) > 1 for gap in gaps)


def _is_settled(modes: list[Mode], known: list[Mode], optima: list[Optimum]) -> bool:
    """A round that adds no mode ends the search. So does one mode that several starts reached."""
    if not modes:
        return False
    if known:
        return all(mode in known for mode in modes)
    reached = sum(height > modes[0].log_density - 1 for _, height in optima)
    return len(modes) == 1 and reached >= min(3, len(optima))
