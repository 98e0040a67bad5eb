"""Run nutpie's NUTS on the whitened posterior, for as long as the diagnostics ask."""

import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from arviz_stats.base import array_stats
from nutpie.compiled_pyfunc import from_pyfunc

from ..core.threads import parallel_map
from .modes import Density, Mode
from .progress import progress_bar
from .whitening import Whitened

# ArviZ suspects swapped dimensions in the trace of chains that were interrupted at their start.
warnings.filterwarnings("ignore", "Found chain dimension to be longer", module="arviz_base")

_STATISTICS = ("diverging", "energy", "n_steps", "depth", "step_size")
_TOLERATED_DIVERGENCES = 0.005
_SLOW_MIXING = 0.03  # effective draws per draw


@dataclass(frozen=True)
class Sample:
    """Unconstrained draws (chain, draw, size), and what is known of each (chain, draw)."""

    points: np.ndarray
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    interrupted: bool = False


@dataclass(frozen=True)
class _Plan:
    """Sampling stops at the first of ``lengths`` (draws in all chains) that has converged."""

    tune: int
    target_accept: float
    depth: int
    lengths: Sequence[int]
    near_normal: bool = False


# Whitening leaves a near-normal posterior little to tune. With the normal part of the dynamics
# solved exactly, three steps cross it; longer paths only slow the mixing of variances, which R-hat
# also checks. Any other posterior gets the second plan.
_BRISK = _Plan(50, 0.8, 2, (600, 720, 880, 1100, 1400, 1800, 2400, 3200, 4000), True)
_THOROUGH = _Plan(200, 0.8, 8, (1200, 1600, 2000, 2600, 3400, 4400, 6000, 9000))
_CAREFUL = replace(_THOROUGH, tune=300, target_accept=0.95, depth=9)  # after divergences


def sample_nuts(
    density: Density,
    modes: Sequence[Mode],
    *,
    draws: int | None,
    tune: int | None,
    chains: int,
    rng: np.random.Generator,
    converged: Callable[[np.ndarray], bool],
    show: bool | None,
) -> Sample | None:
    """Sample; None if Ctrl-C came before the first draw. ``converged`` judges the points."""

    def run(plan: _Plan, modes: Sequence[Mode], done: Callable[[Sample], bool]) -> Sample | None:
        plan = replace(plan, tune=plan.tune if tune is None else tune)
        return _run(Whitened(density, modes), plan, chains, rng, done, show)

    def diverges(sample: Sample) -> bool:
        return bool(sample.statistics["diverging"].mean() > _TOLERATED_DIVERGENCES)

    def struggles(sample: Sample) -> bool:
        return diverges(sample) or _least_ess(sample) < _SLOW_MIXING * sample.points[..., 0].size

    if draws is not None:
        return run(_Plan(150, 0.85, 7, [draws * chains]), modes, lambda _: True)
    give_up = {_BRISK: struggles, _THOROUGH: diverges, _CAREFUL: lambda _: False}

    def stops(sample: Sample) -> bool:
        return give_up[plan](sample) or converged(sample.points)

    plan, earlier = _BRISK, None
    while True:
        sample = run(plan, modes, stops)
        if sample is None or sample.interrupted:
            if earlier is None or (sample and sample.points.size >= earlier.points.size):
                return sample
            return replace(earlier, interrupted=True)
        if diverges(sample) and plan is not _CAREFUL:
            plan = _CAREFUL
        elif plan is _BRISK and not converged(sample.points):
            plan = _THOROUGH
        else:
            return sample
        modes, earlier = _refitted(modes, sample), sample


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


class _Pace:
    """Counts each chain's draws, and holds it at the goal, so that the cores go to the rest."""

    def __init__(self, chains: int) -> None:
        self.finished, self.goal = np.zeros(chains, int), 0.0
        self.error: Exception | None = None
        self._chains: dict[object, int] = {}
        self._changed = threading.Condition()

    def watched(self, target: Density) -> Density:
        """Keep an error for the main thread to raise: in nutpie it would become a Rust panic."""

        def call(z: np.ndarray) -> tuple[float, np.ndarray]:
            try:
                return target(z)
            except Exception as error:
                self.error = error
                return -float(z @ z) / 2, -z  # anything finite, since the run is discarded

        return call

    def recorder(self, *_: int) -> Callable[[np.ndarray], dict[str, Any]]:
        key = object()  # nutpie passes a chain number, but it is zero for all of them

        def record(z: np.ndarray) -> dict[str, Any]:
            with self._changed:
                chain = self._chains.setdefault(key, len(self._chains))
                self.finished[chain] += 1
                self._changed.wait_for(lambda: self.finished[chain] <= self.goal)
            return {"z": np.array(z)}

        return record

    def allow(self, goal: float) -> None:
        with self._changed:
            self.goal = goal
            self._changed.notify_all()


def _start(target: Whitened, plan: _Plan, chains: int, draws: int, pace: _Pace, seed: int) -> Any:
    watched = pace.watched(target)

    def first_point(seed: int) -> np.ndarray:
        # nutpie's first mass matrix comes from the gradient here. Near ±1 that is the identity.
        rng = np.random.default_rng(seed)
        z = np.array(rng.choice([-1, 1], target.size) * rng.uniform(0.8, 1.2, target.size))
        for _ in range(15):
            if np.isfinite(watched(z)[0]):
                break
            z /= 4
        return z

    compiled = from_pyfunc(
        target.size,
        lambda: watched,
        pace.recorder,
        [np.dtype(float)],
        [(target.size,)],
        ["z"],
        make_initial_point_fn=first_point,
    )
    return nutpie.sample(
        compiled,
        draws=draws,
        tune=plan.tune,
        chains=chains,
        cores=chains,  # all at once, so that they can be judged or interrupted at a common length
        seed=seed,
        target_accept=plan.target_accept,
        maxdepth=plan.depth,
        exact_normal_trajectory=plan.near_normal,
        # Exact steps would grow to half a period, which only flips the sign of z.
        max_step_size=0.8 if plan.near_normal else np.pi,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
    )


def _run(
    target: Whitened,
    plan: _Plan,
    chains: int,
    rng: np.random.Generator,
    done: Callable[[Sample], bool],
    show: bool | None,
) -> Sample | None:
    lengths = [-(-length // chains) for length in plan.lengths]
    uniforms = rng.random((chains, lengths[-1]))
    unfolded: dict[tuple[int, ...], tuple[np.ndarray, int]] = {}

    def collect(trace: xr.DataTree, length: int) -> Sample:
        z = trace["posterior"].dataset["z"].values[:, :length]
        everyone = list(np.ndindex(chains, length))
        new = [i for i in everyone if i not in unfolded]
        results = parallel_map(lambda i: target.unfold(z[i], float(uniforms[i])), new)
        unfolded.update(zip(new, results, strict=True))
        points, labels = zip(*(unfolded[i] for i in everyone), strict=True)
        statistics = {
            key: trace["sample_stats"].dataset[key].values[:, :length] for key in _STATISTICS
        }
        statistics["mode"] = np.reshape(labels, (chains, length))
        attrs = {"tune": plan.tune, "target_accept": plan.target_accept}
        return Sample(np.reshape(points, z.shape), statistics, attrs)

    pace = _Pace(chains)
    final = None  # nutpie's trace, once it has stopped
    with progress_bar("Sampling", chains * (plan.tune + lengths[0]), show) as bar:
        sampler = _start(target, plan, chains, lengths[-1], pace, int(rng.integers(2**63)))
        try:
            for length in lengths:
                pace.allow(goal := plan.tune + length)
                bar.total = chains * goal
                # A draw is counted just before it is stored, so wait for the one after.
                while final is None and pace.finished.min() <= goal:
                    with suppress(TimeoutError):
                        final = sampler.wait(timeout=0.1)
                    if pace.error:
                        raise pace.error
                    bar.update(np.minimum(pace.finished, goal).sum() - bar.n)
                bar.update(bar.total - bar.n)
                sample = collect(sampler.inspect() if final is None else final, length)
                if done(sample):
                    break
            return sample
        except KeyboardInterrupt:
            length = min(pace.finished.min() - plan.tune - 1, lengths[-1])
            pace.allow(np.inf)
            final = sampler.abort() if final is None else final
            return replace(collect(final, length), interrupted=True) if length > 0 else None
        finally:
            pace.allow(np.inf)
            if final is None:
                with suppress(ValueError, RuntimeError):  # it failed to start
                    sampler.cancel()
