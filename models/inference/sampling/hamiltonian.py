"""Hamiltonian Monte Carlo and NUTS, for a density of z that is roughly a standard normal.

Both use a split integrator: a leapfrog whose drift solves the normal's dynamics exactly, as a
rotation, and whose kicks add the rest of the force (Casas, Sanz-Serna and Shaw 2022). A step size
is thus an angle, and a few long steps cross a near-normal density.

The step size adapts locally, as in WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu 2025): a step with
a large energy error is redone in halves, quarters and so on. If even the finest fail, that is a
divergence.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..log_density import Density

# A proposal with a larger error in energy would be accepted less than once in twenty.
_MAX_ENERGY_ERROR = 3.0
_MAX_HALVINGS = 5  # a step that needs more costs as much as a whole draw
_MAX_TREE_DEPTH = 10  # as in Stan and PyMC


class State(NamedTuple):
    """A point of phase space. Static HMC leaves out the gradient."""

    z: np.ndarray
    momentum: np.ndarray
    log_density: float
    gradient: np.ndarray | None = None

    @property
    def energy(self) -> float:
        return float(self.momentum @ self.momentum) / 2 - self.log_density


@dataclass
class Transition:
    """The state that a transition ended in, and its diagnostics."""

    end: State
    acceptance_rate: float = 0.0  # as the step size would have had it without halving
    n_steps: int = 0
    depth: int = 0
    diverging: bool = False


def static_hmc(
    density: Density,
    log_density: Callable[[np.ndarray], float],
    start: State,
    angle: float,
    steps: int,
    rng: np.random.Generator,
) -> Transition:
    """Make one transition along a trajectory of a given length, which is refined as a whole.

    Its kicks are at the middles of the steps. So it needs no gradient at either end, and calls
    only the cheaper ``log_density`` there.
    """
    start = start._replace(momentum=rng.normal(size=len(start.z)))
    transition = Transition(start)

    def integrate(state: State, parts: int) -> State:
        z, momentum, step_size = state.z, state.momentum, angle / (steps * parts)
        for _ in range(steps * parts):
            z, momentum = _rotated(z, momentum, step_size / 2)
            value, gradient = density(z)
            transition.n_steps += 1
            if value == -np.inf:
                return State(z, momentum, value)
            z, momentum = _rotated(z, momentum + step_size * (gradient + z), step_size / 2)
        return State(z, momentum, log_density(z))

    end = _refined(integrate, start, start.energy, transition)
    if end is not None and rng.random() < _probability(start.energy - end.energy):
        transition.end = end
    return transition


def nuts(density: Density, start: State, step_size: float, rng: np.random.Generator) -> Transition:
    """Make one transition of the no-U-turn sampler (Hoffman and Gelman 2014; Betancourt 2017)."""
    start = start._replace(momentum=rng.normal(size=len(start.z)))
    builder = _TreeBuilder(density, start, rng)
    transition = builder.transition
    tree: _Tree | None = _Tree(start, start, start, start.momentum, 1, 0.0)
    while tree is not None and transition.depth < _MAX_TREE_DEPTH:
        if rng.random() < 0.5:
            tree = tree._replace(first=tree.last, last=tree.first)
            step_size = -step_size
        subtree = builder.build(tree.last, step_size, transition.depth)
        transition.depth += 1
        if subtree is None:
            break
        # Biased progressive sampling favours the new half, and so moves further.
        if rng.random() < _probability(subtree.log_weight - tree.log_weight):
            transition.end = subtree.proposal
        tree = _merged(tree, subtree, transition.end)
    transition.acceptance_rate /= builder.leaves
    return transition


def _refined(
    integrate: Callable[[State, int], State], start: State, energy: float, transition: Transition
) -> State | None:
    """Return ``integrate(start, parts)`` for the fewest parts that conserve the energy.

    It is None after a divergence, or if the way back would take fewer parts, since the step is then
    not reversible. ``transition`` gets the diagnostics, against the trajectory's first ``energy``.
    """

    def conserves(before: State, after: State) -> bool:
        return abs(after.energy - before.energy) < _MAX_ENERGY_ERROR

    for halvings in range(_MAX_HALVINGS + 1):
        end = integrate(start, 2**halvings)
        if conserves(start, end):
            break
    else:
        transition.diverging = True
        return None
    if not halvings:
        transition.acceptance_rate += _probability(energy - end.energy)
    back = end._replace(momentum=-end.momentum)
    if any(conserves(back, integrate(back, 2**fewer)) for fewer in range(halvings)):
        return None
    return end


class _Tree(NamedTuple):
    """A stretch of a trajectory, which grows from ``last``."""

    first: State
    last: State
    proposal: State
    momentum_sum: np.ndarray
    size: int
    log_weight: float


class _TreeBuilder:
    def __init__(self, density: Density, start: State, rng: np.random.Generator) -> None:
        self._density, self._energy, self._rng = density, start.energy, rng
        self.transition = Transition(start)
        self.leaves = 0

    def build(self, start: State, step_size: float, depth: int) -> _Tree | None:
        """Return the next 2^depth states, or None if they make a U-turn or cannot be reached."""
        if not depth:
            return self._leaf(start, step_size)
        near = self.build(start, step_size, depth - 1)
        far = near and self.build(near.last, step_size, depth - 1)
        if near is None or far is None:
            return None
        share = _probability(far.log_weight - np.logaddexp(near.log_weight, far.log_weight))
        return _merged(near, far, far.proposal if self._rng.random() < share else near.proposal)

    def _leaf(self, start: State, step_size: float) -> _Tree | None:
        def leapfrog(state: State, parts: int) -> State:
            z, momentum, log_density, gradient = state
            angle = step_size / parts
            for _ in range(parts):
                z, momentum = _rotated(z, momentum + angle / 2 * (gradient + z), angle)
                log_density, gradient = self._density(z)
                self.transition.n_steps += 1
                if log_density == -np.inf:
                    break
                momentum = momentum + angle / 2 * (gradient + z)
            return State(z, momentum, log_density, gradient)

        self.leaves += 1
        end = _refined(leapfrog, start, self._energy, self.transition)
        return end and _Tree(end, end, end, end.momentum, 1, self._energy - end.energy)


def _merged(near: _Tree, far: _Tree, proposal: State) -> _Tree | None:
    """Join two trees, or return None at a U-turn of the whole or across the join, as in Stan.

    A quarter turn about the origin in three steps ends it too. Steps so long mean that the density
    is nearly normal, and to go on would end near −z, which does not mix variances or tails.
    """
    size = near.size + far.size
    if size <= 4 and near.first.z @ far.last.z < 0 and near.first.momentum @ far.last.momentum < 0:
        return None
    momentum_sum = near.momentum_sum + far.momentum_sum
    spans = [(momentum_sum, near.first, far.last)]
    if size > 2:
        spans.append((near.momentum_sum + far.first.momentum, near.first, far.first))
        spans.append((far.momentum_sum + near.last.momentum, near.last, far.last))
    if any(total @ a.momentum <= 0 or total @ b.momentum <= 0 for total, a, b in spans):
        return None
    log_weight = np.logaddexp(near.log_weight, far.log_weight)
    return _Tree(near.first, far.last, proposal, momentum_sum, size, log_weight)


def _rotated(z: np.ndarray, momentum: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * z + sin * momentum, cos * momentum - sin * z


def _probability(log_ratio: float) -> float:
    """Return the Metropolis acceptance probability."""
    return math.exp(min(log_ratio, 0.0))
