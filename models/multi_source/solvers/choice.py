"""Which solver suits a problem, whether that fits in memory, and its independent parts."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

from ...core.likelihood import Factorised, IndependentNormals
from ...core.memory import fits_in_memory, require_memory
from ...core.messages import require_choice, require_count
from ...core.types import Tensor
from .base import BySource, Covariance, Layout, Means, Scores, Solver, Structure, Variances
from .exact import ExactSolver
from .vecchia import VecchiaSolver

_FEWEST_NEIGHBOURS = 8
# By default there are as many neighbours as keep a gradient near a tenth of a second, within these.
DEFAULT_NEIGHBOURS, _AFFORDABLE_WORK = (24, 128), 3e8
# The exact solver is chosen for few observations, or for many sources on few points.
_FEW_OBSERVATIONS, _FEW_POINTS = 3000, 1000
_MOST_EXACT_POINTS = 6000


def choose(layout: Layout, solver: str | None, neighbours: int | None) -> tuple[str, int | None]:
    """Check the user's solver and neighbours, and fill in what they left open."""
    if solver is None:
        few = len(layout.index) <= _FEW_OBSERVATIONS or _side(layout) <= _FEW_POINTS
        is_exact = few and neighbours is None and fits_in_memory(_exact_bytes(layout))
        solver = "exact" if is_exact else "vecchia"
    require_choice("solver", solver, ("exact", "vecchia"))
    if neighbours is not None:
        require_count("neighbours", neighbours, _FEWEST_NEIGHBOURS)
        if solver == "exact":
            raise ValueError("neighbours belongs to solver='vecchia', not 'exact'.")
    elif solver == "vecchia":
        work = 4 * len(layout.index) + 6 * len(layout.points) * _crowd(layout) ** (4 / 3)
        neighbours = int(np.clip(np.sqrt(_AFFORDABLE_WORK / work) // 8 * 8, *DEFAULT_NEIGHBOURS))
    return solver, neighbours


def make_solver(structure: Structure, shares: np.ndarray, neighbours: int | None) -> Solver:
    """Exact if ``neighbours`` is None. ``shares`` (k,) says which sources see the discrepancy."""
    if structure.discrepancy and not shares.all():
        return _Separated(structure, shares, neighbours)
    layout = structure.layout
    size = f"{len(layout.index):,} observations at {len(layout.points):,} distinct points"
    if neighbours is not None:
        remedy = "Use fewer neighbours, or fewer points: see tc.downsample."
        work = f"With neighbours={neighbours:,}, a fit of {size}"
        require_memory(_vecchia_bytes(layout, neighbours), work, remedy)
        return VecchiaSolver(structure, neighbours)
    remedy = "Use solver='vecchia', or fewer points: see tc.downsample."
    if (side := _side(layout)) > _MOST_EXACT_POINTS:
        raise ValueError(
            f"The exact solver takes at most {_MOST_EXACT_POINTS:,} points, not {side:,}. {remedy}"
        )
    needed = _exact_bytes(layout) + structure.known.entries.nbytes
    require_memory(needed, f"The exact solver, for {size},", remedy)
    return ExactSolver(structure)


def exact_seconds(layout: Layout) -> float:
    """Roughly what an exact gradient takes, at 30 GFlop/s."""
    n, sizes = float(len(layout.points)), layout.sizes.astype(float)
    return float(5 * n**3 + (sizes**3 + sizes**2 * n + sizes * n**2).sum()) / 30e9


def _crowd(layout: Layout) -> float:
    """One if the sources share their points, and up to their number if they do not."""
    return max(len(layout.points) / layout.sizes.max(), 1.0)


def _side(layout: Layout) -> int:
    """That of the exact solver's largest matrix."""
    return max(len(layout.points), layout.sizes.max())


def _exact_bytes(layout: Layout) -> float:
    """Estimate one chain's memory: the factors at the current point, and at a proposed one."""
    return 2 * 8 * (4.0 * len(layout.points) ** 2 + (layout.sizes.astype(float) ** 2).sum())


def _vecchia_bytes(layout: Layout, neighbours: int) -> float:
    k, count, n = len(layout.spans), len(layout.index), len(layout.points)
    side, crowd = min(1.5 * neighbours, _side(layout)), _crowd(layout)
    # The graph's vectors and the sites' tables, then a SIMD batch of up to eight patches' matrices.
    return 600.0 * count + 16.0 * k * n + 64 * (3 * k + 4 * crowd**2) * side**2


class _Part(NamedTuple):
    solver: Solver
    sources: np.ndarray
    rows: np.ndarray

    def own(self, covariance: Covariance) -> Covariance:
        return covariance.of(self.rows, self.sources)


class _Separated:
    """The sources that see the discrepancy, and the others: independent, so solved apart."""

    def __init__(self, structure: Structure, shares: np.ndarray, neighbours: int | None) -> None:
        self.structure, self._parts, layout = structure, [], structure.layout
        without = replace(structure, discrepancy=None, pseudo_variance=0.0)
        for chosen, whole in [(shares, structure), (~shares, without)]:
            rows = np.flatnonzero(chosen[layout.source_index])
            kept, index = np.unique(layout.index[rows], return_inverse=True)
            own = Layout(layout.points[kept], index, np.cumsum([0, *layout.sizes[chosen]]))
            units, known = whole.has_length_unit[chosen], whole.known.of(rows)
            spread = None if whole.spread is None else whole.spread[kept]
            part = replace(whole, layout=own, has_length_unit=units, known=known, spread=spread)
            solver = make_solver(part, shares[chosen], neighbours)
            self._parts.append(_Part(solver, np.flatnonzero(chosen), rows))
        self.pools_draws = solver.pools_draws

    def log_density(self, residual: Tensor, covariance: Covariance) -> TensorVariable:
        return sum(p.solver.log_density(residual[p.rows], p.own(covariance)) for p in self._parts)

    def factorised(self, residual: Tensor, covariance: Covariance) -> Factorised | None:
        one, other = (p.solver.factorised(residual[p.rows], p.own(covariance)) for p in self._parts)
        if one is None or other is None:
            return None
        return Factorised(one.log_density + other.log_density, one.factors + other.factors)

    def scores(self, residuals: np.ndarray, covariance: Covariance) -> Scores:
        scores, diagonal = np.empty_like(residuals), np.empty(residuals.shape[1])
        for p in self._parts:
            own = p.solver.scores(residuals[:, p.rows], p.own(covariance))
            scores[:, p.rows], diagonal[p.rows] = own
        return scores, diagonal

    def draw(self, rng: np.random.Generator, covariance: Covariance) -> np.ndarray:
        values = np.empty(len(covariance.noise))
        for part in self._parts:
            values[part.rows] = part.solver.draw(rng, part.own(covariance))
        return values

    def condition(self, residual: np.ndarray, covariance: Covariance) -> IndependentNormals:
        normals = [p.solver.condition(residual[p.rows], p.own(covariance)) for p in self._parts]
        return IndependentNormals([(n, p.rows) for n, p in zip(normals, self._parts, strict=True)])

    def means(self, residuals: np.ndarray, covariance: Covariance) -> Means:
        means = [p.solver.means(residuals[:, p.rows], p.own(covariance)) for p in self._parts]
        return partial(self._route, means)

    def variances(self, covariance: Covariance) -> Variances:
        return partial(self._route, [p.solver.variances(p.own(covariance)) for p in self._parts])

    def _route[X](self, by_part: list[BySource[X]], source: int, x: X) -> np.ndarray:
        """Ask the part that holds a source, by its own number for that source."""
        part = 0 if source in self._parts[0].sources else 1
        return by_part[part](list(self._parts[part].sources).index(source), x)
