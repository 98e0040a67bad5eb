"""One Markov chain, run in segments that each depend only on their arguments.

A Gibbs sweep makes three kinds of transition, each of which leaves the posterior invariant:

- a mode-jumping proposal, if the `Mixture` has several components;
- static HMC in the costly coordinates, which ends in a new factorisation of the covariance;
- NUTS in the cheap coordinates, on those factors. With one block, all coordinates count as cheap.

The chain's state includes a label k, whose `NormalisingMap` gives the coordinates of the last two.
The joint density is rₖ(x)·p(x), for smooth responsibilities rₖ that sum to one (Pompe, Holmes and
Łatuszyński 2020). So each mode gets its true weight, and a poor map costs efficiency alone. The
jump keeps z and changes the map, as in the warp-U transformation (Wang, Jones and Meng 2022).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..log_density import Density, Posterior, Unsplit
from .hamiltonian import State, Transition, nuts, static_hmc
from .mixture import Mixture
from .normalising import NormalisingMap

CHEAP, COSTLY = 0, 1  # the blocks' places in an array of step sizes
TARGET_ACCEPTANCE = 0.8  # as in Stan and PyMC
# Of the log step size. The warm-up's two dozen costly moves can then shrink it tenfold.
_ADAPTATION_RATE = 0.2
# A quarter turn of the normal's dynamics gives an independent draw. NUTS averages half of its
# trajectory, so two of its longest steps make that. HMC goes further, since some of its proposals
# are rejected, and by a random angle, so that it cannot resonate.
MAX_STEP_SIZES = np.array([0.8, 1.1])
_HMC_ANGLES = 1.5, 2.3
_MAX_HMC_STEPS = 64  # each costs a factorisation, so a stuck chain must not take a thousand

# What is recorded of each draw. `diverging` and `n_steps` cover every transition since the last.
STATISTICS = np.dtype(
    [
        ("diverging", bool),
        ("energy", float),
        ("n_steps", int),
        ("depth", int),
        ("step_size", float),
        ("label", int),
    ]
)


class Blocks(NamedTuple):
    """How a Gibbs sweep treats the two blocks."""

    cheap: np.ndarray  # a mask of the coordinates
    coupled: bool = True  # see `NormalisingMap.in_blocks`
    costly_moves: int = 1
    cheap_draws: int = 1


@dataclass(frozen=True)
class Tuning:
    """All that defines the transitions, but for the step sizes."""

    blocks: Blocks
    mixture: Mixture
    adapts_step_sizes: bool


class Position(NamedTuple):
    """All that a chain needs to go on."""

    point: np.ndarray
    label: int
    step_sizes: np.ndarray


class Segment(NamedTuple):
    """Some draws, with the gradient samples that were made on the way."""

    points: np.ndarray  # (length, size)
    statistics: np.ndarray  # (length,) of `STATISTICS`
    step_sizes: np.ndarray
    gradient_samples: np.ndarray  # (·, 2, size) points, and the gradients there

    @property
    def end(self) -> Position:
        return Position(self.points[-1], int(self.statistics["label"][-1]), self.step_sizes)


@np.errstate(all="ignore")  # a trajectory that diverges may overflow
def run_segment(
    posterior: Posterior, tuning: Tuning, start: Position, length: int, seed: int
) -> Segment:
    """Make ``length`` more draws. Each ends with one transition of NUTS."""
    blocks, step_sizes = tuning.blocks, start.step_sizes.copy()
    if blocks.cheap.all():
        posterior = Unsplit(posterior, blocks.cheap)
    chain = _Chain(posterior, tuning, start, np.random.default_rng(seed))
    points, statistics = np.empty((length, len(start.point))), np.empty(length, STATISTICS)
    for draw in range(length):
        transitions = []
        if draw % blocks.cheap_draws == 0:
            chain.jump()
            for _ in range(0 if blocks.cheap.all() else blocks.costly_moves):
                transitions.append((COSTLY, chain.move_costly(step_sizes[COSTLY])))
        transitions.append((CHEAP, last := chain.move_cheap(step_sizes[CHEAP])))
        diverging = any(transition.diverging for _, transition in transitions)
        n_steps = sum(transition.n_steps for _, transition in transitions)
        points[draw] = chain.point
        statistics[draw] = (
            diverging, chain.energy, n_steps, last.depth, step_sizes[CHEAP], chain.label
        )  # fmt: skip
        if tuning.adapts_step_sizes:  # by stochastic approximation
            for block, transition in transitions:
                surplus = transition.acceptance_rate - TARGET_ACCEPTANCE
                step_sizes[block] *= np.exp(_ADAPTATION_RATE * surplus)
            step_sizes = np.minimum(step_sizes, MAX_STEP_SIZES)
    samples = np.reshape(chain.gradient_samples, (-1, 2, len(start.point)))
    return Segment(points, statistics, step_sizes, samples)


class _Factorised(NamedTuple):
    """A point, with the density of its cheap coordinates, which holds the covariance's factors."""

    point: np.ndarray
    conditional: Density
    log_density: float
    cheap_gradient: np.ndarray


class _Subspace:
    """The points that one block of z can reach from ``point``."""

    def __init__(self, mapping: NormalisingMap, point: np.ndarray, block: np.ndarray) -> None:
        self._marginals, self._point = mapping.marginals, point
        self._directions = mapping.factor[:, block]
        self._is_held = ~self._directions.any(axis=1)
        y = mapping.marginals.forward(point)
        self.start = mapping.inverse_factor[block] @ (y - mapping.mean)
        self._origin = y - self._directions @ self.start

    def at(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `SinhArcsinh.inverse` at z. What is held keeps every bit, for caches' sake."""
        point, slope, jacobian_gradient = self._marginals.inverse(
            self._origin + self._directions @ z
        )
        return np.where(self._is_held, self._point, point), slope, jacobian_gradient

    def density(self, density: Density) -> Density:
        """Return the density of z, given that of the point."""

        def of_z(z: np.ndarray) -> tuple[float, np.ndarray]:
            point, slope, jacobian_gradient = self.at(z)
            if not np.isfinite(slope).all():
                return -np.inf, np.zeros(len(z))
            log_density, gradient = density(point)
            in_y = gradient * slope + jacobian_gradient
            return log_density + np.log(slope).sum(), in_y @ self._directions

        return of_z


class _Chain:
    def __init__(
        self, posterior: Posterior, tuning: Tuning, start: Position, rng: np.random.Generator
    ) -> None:
        self._posterior, self._mixture, self._rng = posterior, tuning.mixture, rng
        self._cheap = tuning.blocks.cheap
        self._current = self._factorised(start.point)
        self._momentum = np.zeros(len(start.point))
        self.label = int(start.label)
        self.gradient_samples: list[tuple[np.ndarray, np.ndarray]] = []

    @property
    def point(self) -> np.ndarray:
        return self._current.point

    @property
    def energy(self) -> float:
        """The Hamiltonian of all the coordinates, with each block's last momentum."""
        log_jacobian = self._mixture.normalised(self.point)[1][self.label]
        return self._momentum @ self._momentum / 2 - self._current.log_density - log_jacobian

    def move_cheap(self, step_size: float) -> Transition:
        cheap, current = self._cheap, self._current
        subspace = _Subspace(self._map, current.point, cheap)
        visited = {}

        def padded(gradient: np.ndarray) -> np.ndarray:
            full = np.zeros(len(cheap))
            full[cheap] = gradient
            return full

        def conditional(point: np.ndarray) -> tuple[float, np.ndarray]:
            log_density, gradient = current.conditional(point[cheap])
            visited[point.tobytes()] = _Factorised(
                point, current.conditional, log_density, gradient
            )
            return log_density, padded(gradient)

        z = subspace.start
        known = subspace.density(lambda _: (current.log_density, padded(current.cheap_gradient)))
        transition = nuts(
            subspace.density(conditional), State(z, z, *known(z)), step_size, self._rng
        )
        self._momentum[cheap] = transition.end.momentum
        if transition.end.z is not z:
            self._accept(visited[subspace.at(transition.end.z)[0].tobytes()])
        if cheap.all():
            self.gradient_samples.append((self.point, self._current.cheap_gradient))
        return transition

    def move_costly(self, step_size: float) -> Transition:
        subspace = _Subspace(self._map, self.point, ~self._cheap)
        # Below this, twice the usual kinetic energy down, a trajectory has gone astray.
        lowest = self._current.log_density - (len(subspace.start) + 1)
        samples, proposal = [], self._current

        def recorded(point: np.ndarray) -> tuple[float, np.ndarray]:
            log_density, gradient = self._posterior(point)
            if log_density > lowest:
                samples.append((point, gradient))
            return log_density, gradient

        def log_density(z: np.ndarray) -> float:
            nonlocal proposal
            point, slope, _ = subspace.at(z)
            proposal = self._factorised(point)
            return proposal.log_density + np.log(slope).sum()

        z = subspace.start
        start = State(z, z, self._current.log_density + np.log(subspace.at(z)[1]).sum())
        angle = self._rng.uniform(*_HMC_ANGLES)
        steps = int(np.clip(angle / step_size + self._rng.random(), 1, _MAX_HMC_STEPS))
        density = subspace.density(recorded)
        transition = static_hmc(density, log_density, start, angle, steps, self._rng)
        self._momentum[~self._cheap] = transition.end.momentum
        self.gradient_samples += samples[:steps]
        if transition.end.z is not z:
            point = subspace.at(transition.end.z)[0]
            # The check of a halved step's reversibility ends elsewhere.
            is_last = np.array_equal(point, proposal.point)
            self._accept(proposal if is_last else self._factorised(point))
        return transition

    def jump(self) -> None:
        """Draw the label given the point, and then again given z, which moves the point.

        The second draw is by Metropolised Gibbs sampling (Liu 1996), which favours a change.
        """
        mixture, rng = self._mixture, self._rng
        if (count := len(mixture.maps)) == 1:
            return
        z, log_jacobians = mixture.normalised(self.point)
        log_shares = mixture.log_responsibilities(z, log_jacobians)
        label = self.label = rng.choice(count, p=np.exp(log_shares))
        points = np.array([mapping.point(z[label]) for mapping in mixture.maps])
        log_densities = [  # the factors are dropped, since many sets may not fit in memory
            (self._current if k == label else self._factorised(point)).log_density
            for k, point in enumerate(points)
        ]
        z, log_jacobians = mixture.normalised(points)
        log_odds = np.diag(mixture.log_responsibilities(z, log_jacobians) + log_jacobians)
        log_odds = np.fmax(log_odds + log_densities, -np.inf)  # NaN, after an overflow, is −∞
        others = np.where(np.eye(count), -np.inf, log_odds)  # row k leaves out component k
        other = int(np.argmax(others[label] + rng.gumbel(size=count)))
        leaving, returning = np.logaddexp.reduce(others[[label, other]], axis=1)
        if -rng.exponential() < leaving - returning:
            self._current, self.label = self._factorised(points[other]), other

    def _accept(self, proposal: _Factorised) -> None:
        """Take a move that was reversible for p, with the probability that makes it so for rₖ·p."""
        if len(self._mixture.maps) > 1:
            normalised = self._mixture.normalised(np.array([self.point, proposal.point]))
            before, after = self._mixture.log_responsibilities(*normalised)[:, self.label]
            if -self._rng.exponential() > after - before:
                return
        self._current = proposal

    @property
    def _map(self) -> NormalisingMap:
        return self._mixture.maps[self.label]

    def _factorised(self, point: np.ndarray) -> _Factorised:
        conditional = self._posterior.given(point)
        return _Factorised(point, conditional, *conditional(point[self._cheap]))
