"""Run nutpie's NUTS on the whitened posterior, for as long as the diagnostics ask."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from ..core.threads import parallel_map
from .modes import Density, Mode
from .progress import progress_bar
from .whitening import Whitened

# ArviZ suspects swapped dimensions in the trace of chains that were interrupted at their start.
warnings.filterwarnings("ignore", "Found chain dimension to be longer", module="arviz_base")

_STATISTICS = ("diverging", "energy", "n_steps", "depth", "step_size", "maxdepth_reached")
_TOLERATED_DIVERGENCES = 0.005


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
    lengths: Sequence[int]


# Whitening leaves a near-normal posterior little to tune. Any other gets the second plan.
_BRISK = _Plan(80, 0.8, (800, 1000, 1300, 1700, 2200, 3000, 4000))
_CAREFUL = _Plan(400, 0.95, (1600, 2400, 4000, 6000, 9000))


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

    if draws is not None:
        return run(_Plan(150, 0.85, [draws * chains]), modes, lambda _: True)
    first = run(_BRISK, modes, lambda sample: diverges(sample) or converged(sample.points))
    if first is None or first.interrupted or (not diverges(first) and converged(first.points)):
        return first
    second = run(_CAREFUL, _refitted(modes, first), lambda sample: converged(sample.points))
    if second is None or (second.interrupted and second.points.size < first.points.size):
        return replace(first, interrupted=True)
    return second


def _refitted(modes: Sequence[Mode], sample: Sample) -> list[Mode]:
    """The modes with the mean and covariance of their draws, where they have enough."""
    refitted = []
    for index, mode in enumerate(modes):
        own = sample.points[sample.statistics["mode"] == index]
        if len(own) >= 10 * len(mode.point):
            white = np.linalg.solve(mode.root, (own - mode.point).T)
            shrunk = 0.95 * np.atleast_2d(np.cov(white)) + 0.05 * np.eye(len(white))
            stretch = np.linalg.cholesky(shrunk)
            height = mode.log_density - np.log(np.diag(stretch)).sum()
            mode = Mode(own.mean(0), height, mode.root @ stretch)
        refitted.append(mode)
    return refitted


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
    finished = np.zeros(chains, int)
    unfolded: dict[tuple[int, ...], tuple[np.ndarray, int]] = {}

    def recorder(_: int, __: int, chain: int) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        def record(z: np.ndarray) -> dict[str, np.ndarray]:
            finished[chain] += 1
            return {"z": np.array(z)}

        return record

    def collect(trace: xr.DataTree, length: int) -> Sample:
        z = trace["posterior"]["z"].values[:, :length]
        everyone = list(np.ndindex(chains, length))
        new = [i for i in everyone if i not in unfolded]
        results = parallel_map(lambda i: target.unfold(z[i], uniforms[i]), new)
        unfolded.update(zip(new, results, strict=True))
        points, labels = zip(*(unfolded[i] for i in everyone), strict=True)
        statistics = {key: trace["sample_stats"][key].values[:, :length] for key in _STATISTICS}
        statistics["mode"] = np.reshape(labels, (chains, length))
        attrs = {"tune": plan.tune, "target_accept": plan.target_accept}
        return Sample(np.reshape(points, z.shape), statistics, attrs)

    compiled = from_pyfunc(
        target.size,
        lambda: target,
        recorder,
        [np.dtype(float)],
        [(target.size,)],
        ["z"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).normal(size=target.size),
    )
    # All chains run at once, so that they can be judged, or interrupted, at a common length.
    sampler = nutpie.sample(
        compiled,
        draws=lengths[-1],
        tune=plan.tune,
        chains=chains,
        cores=chains,
        seed=int(rng.integers(2**63)),
        target_accept=plan.target_accept,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
    )
    final = None  # nutpie's trace, once it has stopped
    with progress_bar("Sampling", chains * (plan.tune + lengths[0]), show) as bar:
        try:
            for length in lengths:
                goal = plan.tune + length
                bar.total = chains * goal
                # A draw is counted just before it is stored, so wait for the one after.
                while final is None and finished.min() <= goal:
                    with suppress(TimeoutError):
                        final = sampler.wait(timeout=0.1)
                    bar.update(np.minimum(finished, goal).sum() - bar.n)
                bar.update(bar.total - bar.n)
                sample = collect(sampler.inspect() if final is None else final, length)
                if done(sample):
                    break
            return sample
        except KeyboardInterrupt:
            final = sampler.abort() if final is None else final
            length = min(finished.min() - plan.tune - 1, lengths[-1])
            return replace(collect(final, length), interrupted=True) if length > 0 else None
        finally:
            if final is None:
                with suppress(ValueError):  # it has stopped already, with an error
                    sampler.cancel()
