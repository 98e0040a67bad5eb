"""Run NUTS on the whitened posterior, for as long as the diagnostics ask."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from arviz_stats.base import array_stats

from ...core.messages import progress_bar
from ...core.parallel import parallel_map
from ..convergence import BAD_DIVERGENCES, Mixing
from ..execution.jobs import Job, Jobs
from ..modes import Mode
from .chains import STATISTICS, Dynamics, segment, warm_up
from .reparametrisation import reparametrise

_SLOW_MIXING = 0.03  # effective draws per draw
_LONGEST_SEGMENT = 25  # draws: what Ctrl-C costs a chain at most. Each segment adds one gradient.


@dataclass(frozen=True)
class Sample:
    """Unconstrained draws (chain, draw, size), and what is known of each (chain, draw)."""

    points: np.ndarray
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    attrs: dict[str, float] = field(default_factory=dict)
    interrupted: bool = False


@dataclass(frozen=True)
class _Plan:
    """Sampling stops at the first of ``lengths`` (draws in all chains) that has converged.

    It is given up once even the last would leave the effective sample size more than
    ``tolerated_shortfall`` times too small.
    """

    dynamics: Dynamics
    lengths: Sequence[int]
    tolerated_shortfall: float = np.inf

    def is_hopeless(self, sample: Sample, mixing: Mixing) -> bool:
        done = sample.points[..., 0].size / self.lengths[-1]
        doubt = 2 - done  # a short chain's effective size is a rough figure
        return mixing.shortfall * done > doubt * self.tolerated_shortfall


# Whitening leaves a near-normal posterior little to tune. With the normal part of the dynamics
# solved exactly, three steps cross it; longer paths only slow the mixing of variances, which R-hat
# also checks. Any other posterior gets the second plan. Nothing better follows that, so it goes on
# while a rough answer is in reach.
_SHORT_PATHS = _Plan(
    Dynamics(50, 0.8, 2, True), (600, 720, 880, 1100, 1400, 1800, 2400, 3200, 4000), 1
)
_LONG_PATHS = _Plan(
    Dynamics(200, 0.8, 8), (1200, 1600, 2000, 2600, 3400, 4400, 6000, 9000, 12000, 16000, 21000), 2
)
_SMALL_STEPS = replace(_LONG_PATHS, dynamics=Dynamics(300, 0.95, 9))  # after divergences
_OF_FIXED_LENGTH = Dynamics(150, 0.85, 7)


@dataclass(frozen=True)
class NutsOptions:
    draws: int | None
    tune: int | None
    chains: int
    rng: np.random.Generator
    judge: Callable[[np.ndarray], Mixing]  # is given the points
    show: bool | None


def sample_nuts(jobs: Jobs, modes: Sequence[Mode], options: NutsOptions) -> Sample | None:
    """Sample; None if Ctrl-C came before the first draws."""
    if len(modes) > 1:
        return _follow_plans(jobs, modes, options)
    try:
        with progress_bar("Measuring the shape", 1, options.show) as bar:
            change = reparametrise(jobs, modes[0])
            bar.update()
    except KeyboardInterrupt:
        jobs.stop()
        return None
    size = len(change.centre)
    jobs, modes = jobs.through(change), [Mode(np.zeros(size), 0.0, np.eye(size))]
    changed = replace(options, judge=lambda w: options.judge(change.points(w)))
    sample = _follow_plans(jobs, modes, changed)
    return sample and replace(sample, points=change.points(sample.points))


def _follow_plans(jobs: Jobs, modes: Sequence[Mode], options: NutsOptions) -> Sample | None:
    plan: _Plan | None = _SHORT_PATHS
    if options.draws is not None:
        plan = _Plan(_OF_FIXED_LENGTH, [options.draws * options.chains])
    sample, group = None, []
    try:
        while plan:
            modes = _refitted(modes, sample) if sample else modes
            dynamics = replace(plan.dynamics, tune=options.tune or plan.dynamics.tune)
            rngs = options.rng.spawn(options.chains)
            group = [_Chain(jobs, modes, dynamics, rng) for rng in rngs]
            sample, plan = _follow(plan, group, options)
    except KeyboardInterrupt:
        jobs.stop()
        length = min((chain.length for chain in group), default=0)
        if length > (sample.points.shape[1] if sample else 0):
            sample = _collect(group, length)
        return sample and replace(sample, interrupted=True)
    return sample


class _Chain:
    """A chain's draws so far, and what it needs to go on."""

    def __init__(
        self, jobs: Jobs, modes: Sequence[Mode], dynamics: Dynamics, rng: np.random.Generator
    ) -> None:
        self._jobs, self._modes, self.dynamics, self._rng = jobs, modes, dynamics, rng
        self._tuning: Sequence[np.ndarray] = ()
        self.segments: list[Sequence[np.ndarray]] = []
        self.length = 0

    def extend(self, length: int, advance: Callable[[int], object]) -> None:
        if not self._tuning:
            self._z, *self._tuning = self._run(warm_up)
            advance(self.dynamics.tune)
        while (missing := length - self.length) > 0:
            count = missing // -(-missing // _LONGEST_SEGMENT)
            self._z, *drawn = self._run(segment, self._tuning, self._z, count)
            self.segments.append(drawn)
            self.length += count
            advance(count)

    def _run(self, job: Job, *arguments: object) -> Sequence[np.ndarray]:
        seed = int(self._rng.integers(2**63))
        return self._jobs.run(job, self._modes, self.dynamics, *arguments, seed)


def _follow(plan: _Plan, chains: list[_Chain], options: NutsOptions) -> tuple[Sample, _Plan | None]:
    """A plan's draws, and the plan to try next if they will not do."""
    lengths = [-(-length // len(chains)) for length in plan.lengths]
    tune = chains[0].dynamics.tune
    with progress_bar("Sampling", len(chains) * (tune + lengths[0]), options.show) as bar:
        for length in lengths:
            bar.total = len(chains) * (tune + length)
            # All at once, so that Ctrl-C finds them at about the same length.
            extend = partial(_Chain.extend, length=length, advance=bar.update)
            parallel_map(extend, chains, threads=len(chains))
            sample = _collect(chains, length)
            if options.draws is not None:
                return sample, None
            if _diverges(sample) and plan is not _SMALL_STEPS:
                return sample, _SMALL_STEPS
            if (mixing := options.judge(sample.points)).converged:
                return sample, None
            if plan.is_hopeless(sample, mixing):
                break
            first_look = plan is _SHORT_PATHS and length == lengths[0]
            if first_look and _least_ess(sample) < _SLOW_MIXING * len(chains) * length:
                break
    return sample, _LONG_PATHS if plan is _SHORT_PATHS else None


def _collect(chains: list[_Chain], length: int) -> Sample:
    points, table = (
        np.array([np.concatenate([s[part] for s in chain.segments])[:length] for chain in chains])
        for part in range(2)
    )
    statistics: dict[str, np.ndarray] = {
        name: table[..., column].astype(kind)
        for column, (name, kind) in enumerate(STATISTICS.items())
    }
    dynamics = chains[0].dynamics
    attrs = {"tune": dynamics.tune, "target_accept": dynamics.target_accept}
    return Sample(points, statistics, attrs)


def _diverges(sample: Sample) -> bool:
    """A long run is thrown away only for a share that would make its result a bad one."""
    diverging = sample.statistics["diverging"]
    return bool(diverging.mean() > (0.005 if diverging.size <= 4000 else BAD_DIVERGENCES))


def _least_ess(sample: Sample) -> float:
    return float(np.nan_to_num(array_stats.ess(sample.points, chain_axis=0, draw_axis=1)).min())


def _refitted(modes: Sequence[Mode], sample: Sample) -> list[Mode]:
    """The modes with the mean and covariance of their draws, where they have enough."""
    # Chains that mixed slowly have seen too little of the spread to replace the Hessian.
    size = _least_ess(sample)
    trust, refitted = min(0.95, size / (size + sample.points.shape[-1])), []
    for index, mode in enumerate(modes):
        own = sample.points[sample.statistics["mode"] == index]
        if len(own) >= 10 * len(mode.point):
            white = np.linalg.solve(mode.root, (own - mode.point).T)
            shrunk = trust * np.atleast_2d(np.cov(white)) + (1 - trust) * np.eye(len(white))
            stretch = np.linalg.cholesky(shrunk)
            height = mode.log_density - np.log(np.diag(stretch)).sum()
            mode = Mode(own.mean(0), height, mode.root @ stretch)
        refitted.append(mode)
    return refitted
