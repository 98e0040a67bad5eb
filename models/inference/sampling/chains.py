"""One chain, as jobs that each go on from the last.

It takes turns among three moves, each of which leaves the posterior as it is:

- a move of the costly coordinates, which ends in a new factorisation. It follows their true
  gradient, or more often that of a `Polynomial`, which costs next to nothing. A `Drag` takes the
  cheap coordinates along;
- several draws of NUTS in the cheap coordinates, on those factors;
- if there are several modes, a jump to the like place in another.

The chain's state includes a mode k, whose shape whitens the first two moves. The posterior p is
shared among the modes by smooth weights rₖ(x) that sum to one, and the chain's density is
rₖ(x)·p(x). So each mode gets its true weight, and a poor shape costs efficiency alone. The jump is
the warp-U transformation (Wang, Jones and Meng 2022) as a Metropolis proposal.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..log_density import Density, Posterior
from ..modes import Mode, laplace_weights
from .drag import Drag
from .hamiltonian import Gradient, Move, State, nuts, one_path
from .polynomial import Polynomial

# What a segment records of each draw.
STATISTICS = {
    "diverging": bool,
    "energy": float,
    "n_steps": int,
    "depth": int,
    "step_size": float,
    "mode": int,
}
# Moves of the costly coordinates, and then draws of the cheap ones. A black box's parameters leave
# the covariance alone, but each step in them costs several runs.
TURNS, BLACK_BOX_TURNS = (1, 4), (3, 1)
TARGET_ACCEPTANCE = 0.8
# In radians of the normal's dynamics, of which a quarter turn forgets where it began. NUTS then
# moves by two of its longest steps on average. A path goes further, since some are refused.
_LONGEST_STEPS = np.array([0.8, 1.1])
_ANGLES = 1.4, 2.0
_MOST_PATH_STEPS = 64
# Paths on a polynomial: how many stand for one true path, their angles, and their steps over its.
_TRIES, _LONG_ANGLES, _FINE = 3, (1.5, 7.0), 0.4
_STUCK = 0.05  # a chance of acceptance so low that the polynomial must be wrong
# The modes' shares are Student's t, whose slow tails keep the borders between them gentle.
_DEGREES = 8.0


@dataclass(frozen=True)
class Tuning:
    """``compiled`` is for `Posterior.given`.

    The modes, their polynomials and the probes are in the undragged coordinates of each mode. The
    modes' roots are zero between the two blocks.
    """

    modes: Sequence[Mode]
    drags: Sequence[Drag]
    adapts: bool
    compiled: bool
    turns: tuple[int, int] = TURNS
    polynomials: Mapping[int, Polynomial] = field(default_factory=dict)  # of the modes with one
    trust: float = 0.0  # the share of the costly moves that follow those


class Segment(NamedTuple):
    points: np.ndarray  # (length, size)
    table: np.ndarray  # (length, 6) of `STATISTICS`
    steps: np.ndarray  # the step sizes that would suit better
    probes: np.ndarray  # (·, 2, size) points, and gradients in one block with NaN in the other
    probed_modes: np.ndarray
    chances: np.ndarray  # with which each move on a polynomial was taken


def segment(
    posterior: Posterior,
    tuning: Tuning,
    point: np.ndarray,
    label: int,
    steps: np.ndarray,
    length: int,
    seed: int,
) -> Segment:
    """``length`` more draws from ``point``, in the mode ``label``."""
    chain = _Chain(posterior, tuning, point, int(label), np.random.default_rng(seed))
    advised, points, rows = steps, [], []
    for draw in range(length):
        moves: list[Move | None] = [None, None]
        if draw % tuning.turns[1] == 0 or posterior.cheap.all():
            chain.jump()
            for _ in range(tuning.turns[0]):
                moves[1] = chain.move_costly(steps[1])
        moves[0] = move = chain.move_cheap(steps[0])
        points.append(chain.at.point)
        diverging = any(each.diverging for each in moves if each)
        rows.append(
            [diverging, move.end.energy, move.evaluations, move.depth, steps[0], chain.label]
        )
        surplus = [each.acceptance - TARGET_ACCEPTANCE if each else 0 for each in moves]
        gain = (1 + draw / 2) ** -0.5 if tuning.adapts else 1 / length
        advised = np.minimum(advised * np.exp(np.multiply(surplus, gain)), _LONGEST_STEPS)
        steps = advised if tuning.adapts else steps
    labels, probes = zip(*chain.probes, strict=True)
    return Segment(*map(np.array, (points, rows, advised, probes, labels, chain.chances)))


class _Place(NamedTuple):
    point: np.ndarray
    given: Density  # of the cheap coordinates; it holds the factors
    log_density: float
    gradient: np.ndarray  # in those


class _Chain:
    def __init__(
        self,
        posterior: Posterior,
        tuning: Tuning,
        point: np.ndarray,
        label: int,
        rng: np.random.Generator,
    ) -> None:
        self._posterior, self._tuning, self._rng = posterior, tuning, rng
        self._centres = np.array([mode.point for mode in tuning.modes])
        self._roots = np.array([mode.root for mode in tuning.modes])
        self._inverse_roots = np.linalg.inv(self._roots)
        self._log_volumes = np.array([mode.log_volume for mode in tuning.modes])
        self._weights = laplace_weights(tuning.modes)
        self.at, self.label = self._place(point), label
        self.probes: list[tuple[int, np.ndarray]] = []
        self.chances: list[float] = []
        self._is_probed = False

    def move_cheap(self, step: float) -> Move:
        at, cheap, jacobian = self.at, self._posterior.cheap, self._drag.jacobian(self.at.point)
        _, root, z = self._frame(cheap)
        root = jacobian @ root
        centre = at.point[cheap] - root @ z

        def whitened(z: np.ndarray) -> tuple[float, np.ndarray]:
            log_density, gradient = at.given(centre + root @ z)
            return log_density, gradient @ root

        start = State(z, z, at.log_density, at.gradient @ root)
        move = nuts(whitened, start, step * self._rng.uniform(0.9, 1), self._rng)
        gradient = np.linalg.solve(root.T, move.end.known)
        point = _replaced(at.point, cheap, centre + root @ move.end.z)
        if move.end.z is not z:
            self._settle(_Place(point, at.given, move.end.log_density, gradient))
        self._probe(cheap, self._undragged, self.at.gradient @ jacobian)
        return move

    def move_costly(self, step: float) -> Move | None:
        if self._posterior.cheap.all():
            return None
        polynomial = self._tuning.polynomials.get(self.label)
        if polynomial is None or self._rng.random() > self._tuning.trust:
            return self._follow_gradient(step)
        gradient = polynomial.given(self._undragged, *self._frame(~self._posterior.cheap)[:2])
        for _ in range(_TRIES):
            self._follow_polynomial(gradient, step)
        return None

    def _follow_polynomial(self, gradient: Gradient, step: float) -> None:
        """Its steps are nearly free, so they are short, and go far enough for a long tail."""
        costly, point = ~self._posterior.cheap, self.at.point
        angle = self._rng.uniform(*_LONG_ANGLES)
        move = self._path(gradient, angle, step * _FINE, refined=False)
        self.chances.append(move.acceptance)
        # Where the polynomial is too low the chain sticks, so that is where it should learn.
        if move.acceptance < _STUCK and self.at.point is point and not self._is_probed:
            slope = self._drag.costly_gradient(self._undragged, self._posterior(point)[1])
            self._probe(costly, self._undragged, slope)
            self._is_probed = True

    def _follow_gradient(self, step: float) -> Move:
        costly, drag, undragged = ~self._posterior.cheap, self._drag, self._undragged
        # Three standard deviations of the change in a normal's log-density, and a little more.
        lowest = self.at.log_density - 3 * (1 + np.sqrt(costly.sum()))
        centre, root, _ = self._frame(costly)

        def gradient(z: np.ndarray) -> np.ndarray | None:
            point = _replaced(undragged, costly, centre + root @ z)
            log_density, whole = self._posterior(drag.applied(point))
            slope = drag.costly_gradient(point, whole)
            if log_density > lowest:
                self._probe(costly, point, slope)
            return slope @ root if log_density > -np.inf else None

        return self._path(gradient, self._rng.uniform(*_ANGLES), step, refined=True)

    def _path(self, gradient: Gradient, angle: float, step: float, refined: bool) -> Move:
        """Whichever gradient in z it follows, the true density at its end decides."""
        costly, drag, undragged = ~self._posterior.cheap, self._drag, self._undragged
        centre, root, z = self._frame(costly)

        def arrive(z: np.ndarray) -> tuple[float, _Place]:
            place = self._place(drag.applied(_replaced(undragged, costly, centre + root @ z)))
            return place.log_density + drag.log_volume(place.point), place

        steps = int(np.clip(angle / step + self._rng.random(), 1, _MOST_PATH_STEPS))
        start = State(z, z, self.at.log_density + drag.log_volume(undragged), None)
        move = one_path(gradient, arrive, start, angle, steps, refined, self._rng)
        if move.end.known is not None:
            self._settle(move.end.known)
            self._is_probed = False
        move.end = move.end._replace(known=None)  # which would keep its factors in memory
        return move

    def jump(self) -> None:
        """Draw the mode anew given the point, and then try the like point of another."""
        if len(self._centres) == 1:
            return
        shares, rng = self._log_shares(self.at.point), self._rng
        own = self.label = int(rng.choice(len(shares), p=np.exp(shares)))
        # The Laplace weights can be far off, so light modes are tried more than their share.
        odds = np.sqrt(self._weights) / np.sqrt(self._weights).sum()
        if (other := int(rng.choice(len(odds), p=odds))) == own:
            return
        z = self._inverse_roots[own] @ (self._undragged - self._centres[own])
        drags = self._tuning.drags
        place = self._place(drags[other].applied(self._centres[other] + self._roots[other] @ z))

        def height(place: _Place, label: int) -> float:
            log_volume = self._log_volumes[label] + drags[label].log_volume(place.point)
            share = self._log_shares(place.point)[label]
            return place.log_density + share + log_volume - np.log(odds[label])

        if np.log1p(-rng.random()) < height(place, other) - height(self.at, own):
            self.at, self.label = place, other

    def _settle(self, place: _Place) -> None:
        """Take a move that was exact for p, with the chance that makes it so for rₖ·p."""
        if len(self._centres) > 1:
            change = self._log_shares(place.point) - self._log_shares(self.at.point)
            if np.log1p(-self._rng.random()) > change[self.label]:
                return
        self.at = place

    @property
    def _drag(self) -> Drag:
        return self._tuning.drags[self.label]

    @property
    def _undragged(self) -> np.ndarray:
        return self._drag.undone(self.at.point)

    def _place(self, point: np.ndarray) -> _Place:
        given = self._posterior.given(point, self._tuning.compiled)
        return _Place(point, given, *given(point[self._posterior.cheap]))

    def _frame(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A block's centre and root in the chain's mode, and the chain's z."""
        centre = self._centres[self.label]
        z = self._inverse_roots[self.label] @ (self._undragged - centre)
        return centre[block], self._roots[self.label][block][:, block], z[block]

    def _log_shares(self, point: np.ndarray) -> np.ndarray:
        undragged = np.array([drag.undone(point) for drag in self._tuning.drags])
        white = np.einsum("kab,kb->ka", self._inverse_roots, undragged - self._centres)
        falls = (_DEGREES + len(point)) / 2 * np.log(_DEGREES + (white**2).sum(1))
        stretches = [drag.log_volume(point) for drag in self._tuning.drags]
        shares = np.log(self._weights) - self._log_volumes - stretches - falls
        return shares - np.logaddexp.reduce(shares)

    def _probe(self, block: np.ndarray, point: np.ndarray, gradient: np.ndarray) -> None:
        slope = _replaced(np.full(len(block), np.nan), block, gradient)
        self.probes.append((self.label, np.array([point, slope])))


def _replaced(point: np.ndarray, block: np.ndarray, values: np.ndarray) -> np.ndarray:
    point = point.copy()
    point[block] = values
    return point
