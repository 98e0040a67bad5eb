"""The multistart search for a posterior's modes: where it starts, and when it stops."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.likelihood import observed_values
from ..core.messages import progress_bar
from ..core.model import CalibrationModel, coarser_model, internals
from ..core.parallel import Executor
from .execution.checkpoints import Checkpoint
from .execution.jobs import Jobs, open_jobs
from .log_density import LogDensity, Posterior, Unsplit
from .modes import Mode, MultistartOptimiser, Optimum, Start, as_arrays, from_arrays, heavy_modes
from .symmetries import Symmetries, mapped_start, wrapped_toward

_CANDIDATES_PER_START = 4
_MAX_ROUNDS = 4
_STARTS_PER_COVARIANCE = 4
_COSTLY_WIDTH = 0.15  # a first guess of the covariance's posterior width, over its prior's
# A rival is judged under the best mode's covariance, and would gain from one that suits it.
_MIN_CONDITIONAL_WEIGHT = 1e-8


@dataclass(frozen=True)
class ModeSearch:
    """The options of a search, which hold for a model and for its coarser ones."""

    starts: int | None
    rng: np.random.Generator
    executor: Executor
    checkpoint: Checkpoint | None
    show: bool | None

    def modes(self, density: LogDensity, jobs: Jobs) -> list[Mode]:
        """Optimise from the modes of a coarser model, or failing that from the prior.

        The modes are heaviest first. The last may be a rival that is too light to sample.
        """
        model, hints = density.model, internals(density.model).search
        count = hints.random_starts if self.starts is None else self.starts
        draws = density.prior_draws(max(100, count * _CANDIDATES_PER_START * _MAX_ROUNDS), self.rng)
        candidates = np.array([density.unconstrain(draw) for draw in draws])
        lower, upper = np.quantile(candidates, [0.16, 0.84], axis=0)
        scale = np.where(upper > lower, (upper - lower) / 2, 1.0)
        optimiser = MultistartOptimiser(jobs, scale, is_smooth(density))
        if (coarser := coarser_model(model)) is not None:
            starts = self._coarse_modes(density, coarser)
            stage = f"Refining on {observed_values(model).size:,}"
            with progress_bar(stage, len(starts), self.show) as bar:
                if modes := optimiser.distinct_modes(optimiser.optima(starts, bar.update)):
                    return modes
        # A vague prior's far tails are slow to leave, and hold no mode.
        candidates = candidates.clip(lower - scale, upper + scale)
        return self._from_the_prior(density, optimiser, candidates, count)

    def _from_the_prior(
        self, density: LogDensity, optimiser: MultistartOptimiser, draws: np.ndarray, count: int
    ) -> list[Mode]:
        """Optimise from the model's starts and ``count`` prior draws, again while modes turn up."""
        hints, jobs, size = internals(density.model).search, optimiser.jobs, density.size
        hinted = np.reshape([density.unconstrain(start) for start in hints.starts()], (-1, size))
        has_blocks = not density.cheap.all()
        symmetries = Symmetries(density, jobs, optimiser.scale)
        optima: list[Optimum] = []
        modes: list[Mode] = []
        with progress_bar("Searching for modes", 0, self.show) as bar:
            for batch in np.array_split(draws, _MAX_ROUNDS):
                # Each start is the best of a few candidates.
                groups = batch[: count * _CANDIDATES_PER_START]
                groups = groups.reshape(count, _CANDIDATES_PER_START, size)
                if has_blocks:
                    guesses = _covariance_guesses(density, batch, count)
                    starts = _screened_starts(optimiser, symmetries, hinted, groups, modes, guesses)
                else:
                    best = jobs.map(lambda group: max(group, key=jobs.log_density), groups)
                    starts = [Start(x, np.diag(optimiser.scale)) for x in [*hinted, *best]]
                    hinted = hinted[:0]
                bar.total += len(starts)
                reached = optimiser.optima(starts, bar.update)
                optima += symmetries.aligned(reached, [optimum.point for optimum in optima])
                earlier, modes = modes, optimiser.distinct_modes(optima, modes)
                # A screening under a guess at the covariance settles nothing.
                is_conclusive = earlier or not has_blocks
                if not count or (is_conclusive and _is_settled(modes, earlier, optima)):
                    break
        if not modes:
            raise ValueError(
                f"The log-density is not finite at any of {len(optima)} starting points. Check "
                "that the priors allow only values at which the model is defined."
            )
        return symmetries.canonical(_with_rivals(optimiser, symmetries, modes))

    def _coarse_modes(self, density: LogDensity, coarser: CalibrationModel) -> list[Start]:
        """Return the modes of ``coarser``, as starts in the coordinates of ``density``."""
        coarse = LogDensity(coarser)
        with open_jobs(coarse, self.executor, self.checkpoint) as jobs:
            modes = self.modes(coarse, jobs)

        def refined(point: np.ndarray) -> np.ndarray:
            """Go by the parameters' values, since priors that follow the data differ in bounds."""
            fine = density.unconstrain(coarse.constrain(point))
            return wrapped_toward(fine, point, density.periodic)

        return [mapped_start(mode, refined) for mode in modes]


def is_smooth(density: LogDensity) -> bool:
    """Return whether the gradient is continuous. A black box's has jumps from its rounding."""
    return internals(density.model).search.smooth_gradient and not density.black_boxes


def _covariance_guesses(density: LogDensity, draws: np.ndarray, count: int) -> list[np.ndarray]:
    """Return points whose costly coordinates are the model's guesses, and then prior draws."""
    typical = density.constrain(np.median(draws, axis=0))
    hinted = internals(density.model).search.covariance_starts() or [{}]
    guesses = [density.unconstrain(typical | start) for start in hinted]
    return [*guesses, *draws][: max(count // _STARTS_PER_COVARIANCE, len(guesses))]


def _screened_starts(
    optimiser: MultistartOptimiser,
    symmetries: Symmetries,
    hinted: np.ndarray,
    groups: np.ndarray,
    modes: list[Mode],
    guesses: list[np.ndarray],
) -> list[Start]:
    """Optimise the cheap coordinates from many starts, to find the few worth a joint optimisation.

    The covariance is that of the best mode so far. Before there is one it is each of ``guesses``,
    under which rivals cannot be judged, so the best alone goes on.
    """
    known = [mode.point for mode in modes]
    if modes:
        return _conditional_starts(
            optimiser, symmetries, _start_at(modes[0], optimiser), [*hinted, *known], groups, known
        )

    def best_under(number: int) -> list[Start]:
        base = Start(guesses[number], np.diag(_COSTLY_WIDTH * optimiser.scale))
        share = groups[number :: len(guesses)]
        return _conditional_starts(optimiser, symmetries, base, [*hinted], share, known)[:1]

    return [start for best in optimiser.jobs.map(best_under, range(len(guesses))) for start in best]


def _start_at(mode: Mode, optimiser: MultistartOptimiser) -> Start:
    """Return a start at a mode, preconditioned in the costly coordinates alone."""
    costly = ~optimiser.jobs.cheap
    preconditioner = np.zeros_like(mode.sqrt_covariance)
    preconditioner[np.ix_(costly, costly)] = mode.conditional_sqrt_covariance(costly)
    return Start(mode.point, preconditioner)


def _conditional_starts(
    optimiser: MultistartOptimiser,
    symmetries: Symmetries,
    base: Start,
    points: list[np.ndarray],
    groups: np.ndarray,
    known: list[np.ndarray],
) -> list[Start]:
    """Return ``base`` with each new mode of the cheap coordinates, given its costly ones.

    A mode is new if it is over a standard deviation from the ``known`` points and the others.
    """
    cheap = optimiser.jobs.cheap
    arguments = base.point, points, groups, optimiser.scale, optimiser.smooth
    starts: list[Start] = []
    for mode in from_arrays(optimiser.jobs.run(_conditional_modes, *arguments)):
        point, preconditioner = base.point.copy(), base.preconditioner.copy()
        point[cheap] = mode.point
        preconditioner[np.ix_(cheap, cheap)] = mode.sqrt_covariance
        others = [*known, *(start.point for start in starts)]
        if all(mode.distance(symmetries.nearest(x, [point])[cheap]) > 1 for x in others):
            starts.append(Start(point, preconditioner))
    return starts


def _conditional_modes(
    posterior: Posterior,
    base: np.ndarray,
    points: list[np.ndarray],
    groups: np.ndarray,
    scale: np.ndarray,
    smooth: bool,
) -> tuple[np.ndarray, ...]:
    """Optimise the cheap coordinates from ``points`` and each group's best: see `as_arrays`."""
    cheap = posterior.cheap
    jobs = Jobs(Unsplit(posterior.given(base), np.ones(cheap.sum(), bool)))
    optimiser = MultistartOptimiser(jobs, scale[cheap], smooth, _MIN_CONDITIONAL_WEIGHT)
    origins = [point[cheap] for point in points]
    origins += [max(group, key=jobs.log_density) for group in groups[..., cheap]]
    starts = [Start(origin, np.diag(optimiser.scale)) for origin in origins or [base[cheap]]]
    return as_arrays(optimiser.distinct_modes(optimiser.optima(starts)))


def _with_rivals(
    optimiser: MultistartOptimiser, symmetries: Symmetries, modes: list[Mode]
) -> list[Mode]:
    """Add the modes that the model's rivals to the best lead to, keeping one however light."""
    density, best = symmetries.density, modes[0]
    rivals = internals(density.model).search.rivals(symmetries.draw(best.point))
    if not rivals:
        return modes
    base, no_groups = _start_at(best, optimiser), np.empty((0, 1, density.size))
    anchors = [mode.point for mode in modes]
    starts: list[Start] = []
    for rival in map(density.unconstrain, rivals):
        known = [*anchors, *(start.point for start in starts)]
        starts += _conditional_starts(optimiser, symmetries, base, [rival], no_groups, known)
    optima = symmetries.aligned(optimiser.optima(starts), anchors)
    every = replace(optimiser, min_weight=0.0, hopeless_gap=np.inf).distinct_modes(optima, modes)
    heavy = heavy_modes(every)
    light = [mode for mode in every if mode not in heavy and mode not in modes]
    return heavy + light[:1]


def _is_settled(modes: list[Mode], earlier: list[Mode], optima: list[Optimum]) -> bool:
    """Return whether a round added no mode, or the first found one that several starts reached."""
    if not modes:
        return False
    if earlier:
        return all(mode in earlier for mode in modes)
    reached = sum(optimum.log_density > modes[0].log_density - 1 for optimum in optima)
    return len(modes) == 1 and reached >= min(3, len(optima))
