"""The chains' schedule: dispersed starts, the warm-up, and the stopping rule.

The chains share their tuning. It is frozen for all the draws that are kept, so these come from
ordinary Markov chains. If they mix so slowly that more tuning should pay, they are all counted as
warm-up, and the kept draws begin again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from threading import Lock

import numpy as np
from tqdm import tqdm

from ...core.messages import progress_bar
from ..checks.convergence import Mixing
from ..execution.jobs import Jobs
from ..modes import Mode, laplace_weights, missed_modes
from .chain import (
    MAX_STEP_SIZES,
    STATISTICS,
    TARGET_ACCEPTANCE,
    Blocks,
    Position,
    Segment,
    Tuning,
    run_segment,
)
from .mixture import Mixture
from .normalising import NormalisingMap

# In draws of one chain. A segment is what Ctrl-C can cost, and each adds one factorisation. The
# warm-up gives four chains about 500 costly gradients, beyond which their maps gain little.
_SEGMENT, _WARM_UP = 24, 144
# In draws of all the chains. Fewer than the first could pass the test of R-hat only by luck. More
# than the second are thinned, since they would be slow to check and would add nothing.
_MIN_DRAWS, _MAX_KEPT_DRAWS, _MAX_DRAWS = 1000, 8000, 40_000
# From one look at the diagnostics to the next. Each look is a chance to stop on a lucky estimate.
_GROWTH = 1.4
# Retuning is worth the draws so far if they are under this share of those that will be needed.
_RETUNING_SHARE = 1 / 3
# The starts' spread over the Laplace approximation's (Gelman and Rubin 1992), and a segment's mean
# z² over the usual one at which it gets a component of the mixture.
_OVERDISPERSION = 2.0
_MAX_COMPONENTS = 12  # each has a dense matrix to fit


@dataclass(frozen=True)
class Sample:
    """Unconstrained draws (chain, draw, size), and statistics of each (chain, draw)."""

    points: np.ndarray
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    attrs: dict[str, float] = field(default_factory=dict)
    interrupted: bool = False
    modes: Sequence[Mode] = ()  # those that the search had missed, which are numbered last

    def thinned(self, step: int) -> "Sample":
        """Keep the last of every ``step`` draws, with the divergences and steps of them all."""
        ends = np.arange(step - 1, self.points.shape[1], step)
        statistics = {name: values[:, ends] for name, values in self.statistics.items()}
        for name, total in ("diverging", np.logical_or), ("n_steps", np.add):
            statistics[name] = total.reduceat(self.statistics[name], ends - (step - 1), axis=1)
        attrs = self.attrs | {"thinning": step}
        return replace(self, points=self.points[:, ends], statistics=statistics, attrs=attrs)


@dataclass(frozen=True)
class NutsOptions:
    draws: int | None
    tune: int | None
    chains: int
    rng: np.random.Generator
    judge: Callable[[np.ndarray], Mixing]  # is given the points
    show: bool | None
    blocks: Blocks
    smooth: bool = True  # whether the gradient is continuous


def sample_nuts(jobs: Jobs, modes: Sequence[Mode], options: NutsOptions) -> Sample | None:
    """Tune the chains and run them. Return None if Ctrl-C came before the first kept draws."""
    with progress_bar("Sampling", 0, options.show) as bar:
        chains = _Chains(jobs, modes, options, bar)
        try:
            chains.warm_up(options.tune or _WARM_UP)
            return chains.extend(options.draws) if options.draws else _converge(chains, options)
        except KeyboardInterrupt:
            jobs.stop()
            sample = chains.longest_sample()
            return sample and replace(sample, interrupted=True)


def _converge(chains: "_Chains", options: NutsOptions) -> Sample:
    """Draw until the diagnostics pass, or until it is clear that they never will."""
    total = float(_MIN_DRAWS)
    while True:
        sample = chains.extend(int(np.ceil(total / options.chains)))
        sample = sample.thinned(int(np.ceil(total / _MAX_KEPT_DRAWS)))
        mixing = options.judge(sample.points)
        if mixing.converged or total == _MAX_DRAWS:
            return sample
        needed = total * mixing.shortfall
        if total < _RETUNING_SHARE * min(needed, _MAX_DRAWS):
            if options.tune is None:
                chains.retune(sample)
        elif _RETUNING_SHARE * needed > _MAX_DRAWS:
            return sample
        total = min(total * _GROWTH, _MAX_DRAWS)


class _Chain:
    """A chain's position, and its segments since the tuning last changed."""

    def __init__(self, position: Position, rng: np.random.Generator) -> None:
        self.position = position
        self.segments: list[Segment] = []
        self._rng, self._lock = rng, Lock()

    @property
    def length(self) -> int:
        return sum(len(segment.points) for segment in self.segments)

    def advance(self, jobs: Jobs, tuning: Tuning, length: int) -> int:
        """Add one segment towards ``length`` draws, and return how many it has."""
        with self._lock:
            count = min(_SEGMENT, length - self.length)
            seed = int(self._rng.integers(2**63))
            segment = Segment(*jobs.run(run_segment, tuning, self.position, count, seed))
            self.position = segment.end
            self.segments.append(segment)
            return count


class _Chains:
    """The chains and their shared tuning, which changes only while none is drawing."""

    def __init__(self, jobs: Jobs, modes: Sequence[Mode], options: NutsOptions, bar: tqdm) -> None:
        self._jobs, self._options, self._bar = jobs, options, bar
        self._modes, self._searched = list(modes), len(modes)
        maps = [NormalisingMap.of_mode(mode) for mode in modes]
        self._mixture = Mixture(maps, laplace_weights(modes))
        self._mode_of_label = list(range(len(modes)))
        self._discarded_segments: list[Segment] = []
        self._chains: list[_Chain] = []
        self._is_warming_up = True
        self._tuned = 0
        self._discarded: Sample | None = None

    def warm_up(self, length: int) -> None:
        """Disperse the chains over the modes, and refit the maps after windows that double."""
        for _ in range(2):  # a third round changes little
            self._fit_variationally(-(-length // 3))
        for number, rng in enumerate(self._options.rng.spawn(self._options.chains)):
            label = number % len(self._modes)
            point = self._dispersed(self._mixture.maps[label], rng)
            self._chains.append(_Chain(Position(point, label, MAX_STEP_SIZES / 2), rng))
        eighth = -(-length // 8)
        for window in np.diff(np.minimum([0, eighth, 3 * eighth, length], length - eighth)):
            if window:
                self.extend(int(window))
                self._mixture = self._mixture.refitted(*_gradient_samples(self._segments()))
                self._start_window()
        self._adapt_step_sizes(eighth)

    def retune(self, sample: Sample) -> None:
        """Refit the mixture to the draws so far, and count them as warm-up.

        After the first time, this happens only if the chains have found some new region.
        """
        segments = self._discarded_segments + self._segments()
        count = len(self._mode_of_label)
        for mode in missed_modes(self._jobs, self._modes, sample.points, self._options.smooth):
            self._mixture = self._mixture.with_component(NormalisingMap.of_mode(mode))
            self._mode_of_label.append(len(self._modes))
            self._modes.append(mode)
        self._add_arms(segments)
        if len(self._mode_of_label) > count or not self._discarded_segments:
            self._discarded, self._discarded_segments = sample, segments
            self._mixture = self._mixture.refitted(*_gradient_samples(segments))
            self._start_window()
            self._adapt_step_sizes(_SEGMENT)

    def extend(self, length: int) -> Sample:
        """Run each chain to ``length`` draws, in turns, so that Ctrl-C finds them about level."""
        blocks = self._options.blocks
        maps = [mapping.in_blocks(blocks.cheap, blocks.coupled) for mapping in self._mixture.maps]
        tuning = Tuning(blocks, replace(self._mixture, maps=maps), self._is_warming_up)
        missing = length - self._chains[0].length
        self._bar.total += missing * len(self._chains)
        self._jobs.map(
            lambda chain: self._bar.update(chain.advance(self._jobs, tuning, length)),
            self._chains * -(-missing // _SEGMENT),
        )
        return self._sample(length)

    def longest_sample(self) -> Sample | None:
        """Return the kept draws so far, or those from before a retuning if they were more."""
        length = 0 if self._is_warming_up else min(chain.length for chain in self._chains)
        if self._discarded and self._discarded.points.shape[1] > length:
            return self._discarded
        return self._sample(length) if length else None

    def _fit_variationally(self, count: int) -> None:
        """Refit the maps to the gradients at independent draws from them, before any chain runs.

        That takes out most of the skew, whose walls would cost a chain's first moves many halvings.
        """
        labels = [number % len(self._modes) for number in range(count)]
        z = self._options.rng.normal(size=(count, len(self._modes[0].point)))
        points = np.array([self._mixture.maps[k].point(z[i]) for i, k in enumerate(labels)])
        log_densities, gradients = zip(*self._jobs.map(self._jobs, points), strict=True)
        peaks = np.array([mode.log_density for mode in self._modes])[labels]
        is_usual = log_densities > peaks - (z**2).sum(axis=1)
        self._mixture = self._mixture.refitted(points[is_usual], np.array(gradients)[is_usual])

    def _dispersed(self, mapping: NormalisingMap, rng: np.random.Generator) -> np.ndarray:
        """Draw a start, and bring it in until it is no less likely than is usual so far out."""
        z = _OVERDISPERSION * rng.normal(size=len(mapping.mean))
        lowest = self._jobs.log_density(mapping.point(0 * z)) - z @ z
        while not self._jobs.log_density(mapping.point(z)) >= lowest:
            z *= rng.uniform(0.5, 1)
        return mapping.point(z)

    def _add_arms(self, segments: Sequence[Segment]) -> None:
        """Give a component to each segment that lies far out from all of the mixture's."""
        candidates, samples = list(segments), _gradient_samples(segments)
        while len(self._mode_of_label) < _MAX_COMPONENTS and candidates:
            misfits = [self._mixture.misfit(segment.points) for segment in candidates]
            if max(misfits) < _OVERDISPERSION * np.median(misfits):
                break
            worst = candidates.pop(np.argmax(misfits))
            parent = worst.end.label
            arm = self._mixture.maps[parent].refitted(*_gradient_samples([worst]))
            self._mixture = self._mixture.with_component(arm).refitted(*samples)
            self._mode_of_label.append(self._mode_of_label[parent])

    def _adapt_step_sizes(self, length: int) -> None:
        """End a warm-up with a window in which the maps stay as they will be."""
        self._is_warming_up = True
        self.extend(length)
        self._start_window()
        self._is_warming_up = False

    def _segments(self) -> list[Segment]:
        return [segment for chain in self._chains for segment in chain.segments]

    def _start_window(self) -> None:
        """Drop the draws, and give every chain the geometric mean of the step sizes."""
        step_sizes = np.exp(np.log([chain.position.step_sizes for chain in self._chains]).mean(0))
        self._tuned += self._chains[0].length
        for chain in self._chains:
            chain.position = chain.position._replace(step_sizes=step_sizes)
            chain.segments = []

    def _sample(self, length: int) -> Sample:
        chains = [chain.segments for chain in self._chains]
        points = np.array([np.vstack([s.points for s in chain])[:length] for chain in chains])
        table = np.array([np.hstack([s.statistics for s in chain])[:length] for chain in chains])
        statistics = {name: table[name].copy() for name in STATISTICS.names or ()}
        statistics["mode"] = np.take(self._mode_of_label, statistics.pop("label"))
        attrs = {"tune": self._tuned, "target_accept": TARGET_ACCEPTANCE}
        return Sample(points, statistics, attrs, modes=self._modes[self._searched :])


def _gradient_samples(segments: Sequence[Segment]) -> np.ndarray:
    """Return the points (n, size) of the segments' samples, and the gradients there."""
    return np.concatenate([segment.gradient_samples for segment in segments]).swapaxes(0, 1)
