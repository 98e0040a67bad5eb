"""Tune the chains together, and run them for as long as the diagnostics ask."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from threading import Lock

import numpy as np
from tqdm import tqdm

from ...core.messages import progress_bar
from ..checks.convergence import Mixing
from ..execution.jobs import Jobs
from ..modes import Mode, laplace_weights, missed_modes
from .chains import STATISTICS, TARGET_ACCEPTANCE, TURNS, Segment, Tuning, segment
from .drag import find_drag, no_drag
from .learning import Learner
from .shapes import log_change, refitted

# In draws of all the chains. Fewer than the first could pass the test of R-hat only by luck.
_FIRST_CHECK, _MOST_DRAWS = 600, 42_000
_GROWTH = 1.2  # from one check to the next
_FEWEST_TO_GIVE_UP = 4800
# Of the draws that will be needed: what a warm-up may take, and too few to be on course.
_SMALL_SHARE = 1 / 5
# In draws of one chain.
_FIRST_WINDOW, _SETTLING, _LONGEST_WARM_UP = 24, 12, 600
_LONGEST_SEGMENT = 24  # what Ctrl-C costs a chain at most. Each segment adds one factorisation.
_SETTLED = 1.5  # the most that a refit may stretch or shrink a shape, for the warm-up to end
# Evaluations. Compiling saves its own time over some 100,000, and loading it again over 10,000.
_WORTH_COMPILING = 20_000
_STEPS = list(STATISTICS).index("n_steps")


@dataclass(frozen=True)
class Sample:
    """Unconstrained draws (chain, draw, size), and what is known of each (chain, draw)."""

    points: np.ndarray
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    attrs: dict[str, float] = field(default_factory=dict)
    interrupted: bool = False
    modes: Sequence[Mode] = ()  # those that the search had missed; they are numbered after its own


@dataclass(frozen=True)
class NutsOptions:
    draws: int | None
    tune: int | None
    chains: int
    rng: np.random.Generator
    judge: Callable[[np.ndarray], Mixing]  # is given the points
    show: bool | None
    smooth: bool = True  # whether the gradient is free of jumps
    groups: np.ndarray | int = 0  # see `LogDensity`
    turns: tuple[int, int] = TURNS
    compiles: bool = True  # not where the kernels take nearly all the time anyway


def sample_nuts(jobs: Jobs, modes: Sequence[Mode], options: NutsOptions) -> Sample | None:
    """Sample; None if Ctrl-C came before the first draws."""
    with progress_bar("Sampling", 0, options.show) as bar:
        chains = _Chains(jobs, modes, options, bar)
        try:
            chains.warm_up(options.tune, options.judge)
            return chains.extend(options.draws) if options.draws else _converge(chains, options)
        except KeyboardInterrupt:
            jobs.stop()
            sample = chains.sample()
            return sample and replace(sample, interrupted=True)


def _converge(chains: "_Chains", options: NutsOptions) -> Sample:
    total, searched_at = float(_FIRST_CHECK), 0.0
    while True:
        sample = chains.extend(int(np.ceil(total / options.chains)))
        if (mixing := options.judge(sample.points)).converged:
            return sample
        needed = total * mixing.shortfall
        if options.tune is None and 2 * searched_at <= total < _SMALL_SHARE * needed:
            searched_at = total
            if chains.add_missed_modes(sample):
                total = min(total, _FEWEST_TO_GIVE_UP)
                continue
        # A short chain's effective size is a rough figure, and a rough answer is worth having.
        hopeless = needed > max(2 * (_MOST_DRAWS - total), _MOST_DRAWS)
        if total == _MOST_DRAWS or (hopeless and total >= _FEWEST_TO_GIVE_UP):
            return sample
        total = min(total * _GROWTH, _MOST_DRAWS)


class _Chain:
    """A chain's segments since its tuning last changed, and what it needs to go on."""

    def __init__(self, modes: Sequence[Mode], rng: np.random.Generator) -> None:
        self._rng, self._turn = rng, Lock()
        self._label = rng.choice(len(modes), p=laplace_weights(modes))
        self._point = modes[self._label].point
        self.steps = np.array([0.8, 0.8])
        self.segments: list[Segment] = []

    @property
    def length(self) -> int:
        return sum(len(each.points) for each in self.segments)

    def advance(self, jobs: Jobs, tuning: Tuning, counts: list[int]) -> int:
        """Draw as many as the first of ``counts``, and take that off the list."""
        with self._turn:
            count, seed = counts.pop(0), int(self._rng.integers(2**63))
            state = self._point, self._label, self.steps
            drawn = Segment(*jobs.run(segment, tuning, *state, count, seed, sliced=False))
            self._point, self._label = drawn.points[-1], int(drawn.table[-1, -1])
            self.steps = drawn.steps if tuning.adapts else self.steps
            self.segments.append(drawn)
            return count


class _Chains:
    """They share one tuning, which is fixed while any of them is drawing."""

    def __init__(self, jobs: Jobs, modes: Sequence[Mode], options: NutsOptions, bar: tqdm) -> None:
        self._jobs, self._count, self._bar = jobs, options.chains, bar
        self._chains = [_Chain(modes, rng) for rng in options.rng.spawn(options.chains)]
        self._tuning = Tuning([], [], adapts=True, compiled=False, turns=options.turns)
        self._smooth = options.smooth
        self._worth_compiling = _WORTH_COMPILING if options.compiles else np.inf
        self._tuned, self._evaluations, self._pace = 0, 0.0, 0.0
        self._spent: Sample | None = None
        self._learner = Learner(jobs.cheap, np.broadcast_to(options.groups, jobs.cheap.shape))
        self._searched, self._missed = modes, list[Mode]()

    def warm_up(self, length: int | None, judge: Callable[[np.ndarray], Mixing]) -> None:
        """Refit the shapes after windows that double, and then let the step sizes settle.

        Without a ``length``, it ends as soon as a refit changes little, or the chains mix so well
        that more tuning could not repay its cost.
        """
        self._tuning = self._with_modes(self._searched)
        most, window = length or _LONGEST_WARM_UP, _FIRST_WINDOW
        while (left := most - max(_SETTLING, most // 10) - self._tuned) > 0:
            points = self.extend(left if left < 2 * window else window).points
            change, window = self._refit(), 2 * window
            if length is None and (
                change < _SETTLED
                or self._tuned + window > _SMALL_SHARE * points.shape[1] * judge(points).shortfall
            ):
                most = self._tuned + max(_SETTLING, self._tuned // 10)
                break
        self._settle(most - self._tuned)

    def add_missed_modes(self, sample: Sample) -> bool:
        """Whether a chain had strayed into a missed mode. If so, all warm up and draw anew.

        Ctrl-C can still return ``sample``.
        """
        known = [*self._searched, *self._missed]
        if found := missed_modes(self._jobs, known, sample.points, self._smooth):
            self._spent, self._missed = sample, [*self._missed, *found]
            self._start_afresh(self._with_modes(found))
            self.extend(4 * _FIRST_WINDOW)
            self._refit()
            self._settle(_LONGEST_SEGMENT)
        return bool(found)

    def extend(self, length: int) -> Sample:
        """In stretches that grow, with something learnt from each."""
        wanted = max(length - self._chains[0].length, 0) * self._count
        self._bar.total += wanted
        if self._evaluations + self._pace * max(wanted, _FIRST_CHECK) > self._worth_compiling:
            self._tuning = replace(self._tuning, compiled=True)
        while (done := self._chains[0].length) < length:
            stretch = _LONGEST_SEGMENT * max(1, done // (4 * _LONGEST_SEGMENT))
            segments = self._run(min(length - done, stretch))
            steps = np.concatenate([each.table[:, _STEPS] for each in segments])
            self._evaluations, self._pace = self._evaluations + steps.sum(), steps.mean()
            self._tuning = self._learner.improved(self._tuning, segments)
            if not self._tuning.adapts:
                self._share_steps([each.steps for each in segments])
        return self._collect(length)

    def sample(self) -> Sample | None:
        """The draws so far; or those from before a mode was added, if they were more."""
        length = 0 if self._tuning.adapts else min(chain.length for chain in self._chains)
        if self._spent and self._spent.points.shape[1] > length:
            return self._spent
        return self._collect(length) if length else None

    def _with_modes(self, modes: Sequence[Mode]) -> Tuning:
        """A drag needs second differences of the gradient, and would cost a black box runs."""
        jobs, old = self._jobs, self._tuning
        drags = [find_drag(jobs, m) if self._smooth else no_drag(m, jobs.cheap) for m in modes]
        shapes = [drag.shape(mode) for drag, mode in zip(drags, modes, strict=True)]
        return replace(old, modes=[*old.modes, *shapes], drags=[*old.drags, *drags], adapts=True)

    def _run(self, length: int) -> list[Segment]:
        """The chains take turns, so that Ctrl-C finds them at about the same length."""
        whole, rest = divmod(length, _LONGEST_SEGMENT)
        counts = [_LONGEST_SEGMENT] * whole + [rest] * bool(rest)
        turns = [(chain, counts.copy()) for chain in self._chains] * len(counts)
        self._jobs.map(
            lambda t: self._bar.update(t[0].advance(self._jobs, self._tuning, t[1])), turns
        )
        return [each for chain in self._chains for each in chain.segments[-len(counts) :]]

    def _refit(self) -> float:
        """Returns the greatest factor by which a width changed, averaged over the draws' modes."""
        segments = [each for chain in self._chains for each in chain.segments]
        probes = np.concatenate([each.probes for each in segments])
        labels = np.concatenate([each.probed_modes for each in segments])
        modes = enumerate(self._tuning.modes)
        shapes = [refitted(mode, self._jobs.cheap, probes[labels == i]) for i, mode in modes]
        changes = np.array(list(map(log_change, self._tuning.modes, shapes)))
        self._start_afresh(replace(self._tuning, modes=shapes))
        return float(np.exp(changes[labels].mean()))

    def _share_steps(self, steps: Sequence[np.ndarray]) -> None:
        for chain in self._chains:
            chain.steps = np.exp(np.log(steps).mean(0))

    def _settle(self, length: int) -> None:
        self.extend(length)
        self._start_afresh(replace(self._tuning, adapts=False))

    def _start_afresh(self, tuning: Tuning) -> None:
        self._share_steps([chain.steps for chain in self._chains])
        self._tuned += self._chains[0].length
        for chain in self._chains:
            chain.segments = []
        self._tuning = tuning

    def _collect(self, length: int) -> Sample:
        points, table = (
            np.array([np.vstack([s[part] for s in c.segments])[:length] for c in self._chains])
            for part in range(2)
        )
        statistics: dict[str, np.ndarray] = {
            name: table[..., column].astype(kind)
            for column, (name, kind) in enumerate(STATISTICS.items())
        }
        attrs = {"tune": self._tuned, "target_accept": TARGET_ACCEPTANCE}
        return Sample(points, statistics, attrs, modes=self._missed)
