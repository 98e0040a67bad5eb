"""One chain, as jobs that each go on from the last.

It takes turns among three moves, each of which leaves the posterior as it is:

- one path in the costly coordinates, which ends in a new factorisation;
- several draws of NUTS in the cheap coordinates, on those factors;
- if there are several modes, a jump to the like place in another.

The chain's state includes a mode k, whose shape whitens the first two moves. The posterior p is
shared among the modes by smooth weights rₖ(x) that sum to one, and the chain's density is
rₖ(x)·p(x). So each mode gets its true weight, and a poor shape costs efficiency alone. The jump is
the warp-U transformation (Wang, Jones and Meng 2022) as a Metropolis proposal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..log_density import Density, Posterior
from ..modes import Mode, laplace_weights
from .hamiltonian import Move, State, nuts, one_path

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
# The modes' shares are Student's t, whose slow tails keep the borders between them gentle.
_DEGREES = 8.0


@dataclass(frozen=True)
class Tuning:
    """The modes' roots are zero between the two blocks. ``compiled`` is for `Posterior.given`."""

    modes: Sequence[Mode]
    adapts: bool
    compiled: bool
    reach: float = 1.0  # how many times further than usual a path may go
    turns: tuple[int, int] = TURNS


class Segment(NamedTuple):
    points: np.ndarray  # (length, size)
    table: np.ndarray  # (length, 6) of `STATISTICS`
    steps: np.ndarray  # the step sizes to go on with
    probes: np.ndarray  # (·, 2, size) points and gradients of one block, with NaN in the other
    probed_modes: np.ndarray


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
    steps, points, rows = np.array(steps), [], []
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
        if tuning.adapts:
            surplus = [each.acceptance - TARGET_ACCEPTANCE if each else 0 for each in moves]
            steps = np.minimum(
                steps * np.exp(np.divide(surplus, (1 + draw / 2) ** 0.5)), _LONGEST_STEPS
            )
    labels, probes = zip(*chain.probes, strict=True)
    return Segment(
        np.array(points), np.array(rows, float), steps, np.array(probes), np.array(labels)
    )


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

    def move_cheap(self, step: float) -> Move:
        at, cheap = self.at, self._posterior.cheap
        centre, root, z = self._frame(cheap)

        def whitened(z: np.ndarray) -> tuple[float, np.ndarray]:
            log_density, gradient = at.given(centre + root @ z)
            return log_density, gradient @ root

        start = State(z, z, at.log_density, at.gradient @ root)
        move = nuts(whitened, start, step * self._rng.uniform(0.9, 1), self._rng)
        gradient = np.linalg.solve(root.T, move.end.known)
        point = _replaced(at.point, cheap, centre + root @ move.end.z)
        if move.end.z is not z:
            self._settle(_Place(point, at.given, move.end.log_density, gradient))
        self._probe(cheap, self.at.point[cheap], self.at.gradient)
        return move

    def move_costly(self, step: float) -> Move | None:
        if not (costly := ~self._posterior.cheap).any():
            return None
        centre, root, z = self._frame(costly)
        seen = []

        def gradient(z: np.ndarray) -> np.ndarray | None:
            point = _replaced(self.at.point, costly, centre + root @ z)
            log_density, slope = self._posterior(point)
            seen.append((point[costly], slope[costly]))
            return slope[costly] @ root if log_density > -np.inf else None

        def arrive(z: np.ndarray) -> tuple[float, _Place]:
            place = self._place(_replaced(self.at.point, costly, centre + root @ z))
            return place.log_density, place

        angle = self._rng.uniform(*np.multiply(_ANGLES, self._tuning.reach ** np.array([0.5, 1])))
        steps = int(np.clip(angle / step + self._rng.random(), 1, _MOST_PATH_STEPS))
        start = State(z, z, self.at.log_density, None)
        move = one_path(gradient, arrive, start, angle, steps, self._rng)
        if move.end.known is not None:
            if move.acceptance:
                for values, slope in seen:
                    self._probe(costly, values, slope)
            self._settle(move.end.known)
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
        z = self._inverse_roots[own] @ (self.at.point - self._centres[own])
        place = self._place(self._centres[other] + self._roots[other] @ z)
        biases = self._log_volumes - np.log(odds)
        there = place.log_density + self._log_shares(place.point)[other] + biases[other]
        if np.log1p(-rng.random()) < there - (self.at.log_density + shares[own] + biases[own]):
            self.at, self.label = place, other

    def _settle(self, place: _Place) -> None:
        """Take a move that was exact for p, with the chance that makes it so for rₖ·p."""
        if len(self._centres) > 1:
            change = self._log_shares(place.point) - self._log_shares(self.at.point)
            if np.log1p(-self._rng.random()) > change[self.label]:
                return
        self.at = place

    def _place(self, point: np.ndarray) -> _Place:
        given = self._posterior.given(point, self._tuning.compiled)
        return _Place(point, given, *given(point[self._posterior.cheap]))

    def _frame(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A block's centre and root in the chain's mode, and the chain's z."""
        centre = self._centres[self.label]
        z = self._inverse_roots[self.label] @ (self.at.point - centre)
        return centre[block], self._roots[self.label][block][:, block], z[block]

    def _log_shares(self, point: np.ndarray) -> np.ndarray:
        white = np.einsum("kab,kb->ka", self._inverse_roots, point - self._centres)
        falls = (_DEGREES + len(point)) / 2 * np.log(_DEGREES + (white**2).sum(1))
        shares = np.log(self._weights) - self._log_volumes - falls
        return shares - np.logaddexp.reduce(shares)

    def _probe(self, block: np.ndarray, values: np.ndarray, gradient: np.ndarray) -> None:
        probe = np.full((2, len(block)), np.nan)
        probe[:, block] = values, gradient
        self.probes.append((self.label, probe))


def _replaced(point: np.ndarray, block: np.ndarray, values: np.ndarray) -> np.ndarray:
    point = point.copy()
    point[block] = values
    return point
