"""The linear-cost solver: the likelihood by `ops.vecchia_normal`, and what follows from it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from pytensor.tensor import TensorVariable
from scipy import linalg
from scipy.spatial import KDTree

from ...core.likelihood import Factorised
from ...core.types import Tensor
from ...geo.blocks import bisect
from ...ops.correlation import Correlation
from ...ops.vecchia_normal import VecchiaFactors, VecchiaNormal, VecchiaSolve, factors_size
from .base import (
    Covariance,
    KnownCovariances,
    Means,
    Scores,
    Structure,
    Targets,
    Variances,
    in_graph,
)
from .blocks import Sites, choose_blocks, find_sites, nearest, pack, signed_patches
from .exact import SINGULAR, Conditioned

_LARGEST_BLOCK = 6000
_MOST_KEPT_BYTES = 2e8
_MOST_FACTOR_BYTES = 2.5e8  # each core holds two sets
_JITTER = 1e-10
_TILE, _NEAR, _FAR, _COARSENING = 24, 72, 12, 6


class VecchiaSolver:
    """Each block of sites is conditioned on its ``neighbours``, not on all before it."""

    pools_draws = True

    def __init__(self, structure: Structure, neighbours: int) -> None:
        self.structure, self.neighbours = structure, neighbours
        sites = self.sites = find_sites(structure)
        self.blocks = choose_blocks(sites, neighbours)
        self.patches = signed_patches(self.blocks)
        self.plan = [sites.x, sites.weight, sites.observation, sites.family]
        self.plan += [*pack(sites, self.patches), *structure.op_constants]

    def log_density(self, residual: Tensor, covariance: Covariance) -> TensorVariable:
        parameters = self.structure.op_parameters(covariance)
        return VecchiaNormal()(residual, *parameters, *in_graph(self.plan))

    def factorised(self, residual: Tensor, covariance: Covariance) -> Factorised | None:
        if not self._keeps_factors:
            return None
        plan = in_graph(self.plan)
        factors = VecchiaFactors()(*self.structure.op_parameters(covariance), *plan)
        return Factorised(VecchiaSolve()(residual, factors, *plan), [factors])

    def evaluate(self, residual: np.ndarray, covariance: Covariance) -> tuple[np.ndarray, ...]:
        """The op's outputs, for numbers."""
        parameters = self.structure.op_parameters(covariance)
        return VecchiaNormal.evaluate(residual, *parameters, *self.plan)

    def scores(self, residuals: np.ndarray, covariance: Covariance) -> Scores:
        # With no residual, the derivative for each noise variance is minus half of the diagonal.
        logp, _, by_noise, *_ = self.evaluate(np.zeros(residuals.shape[1]), covariance)
        if not np.isfinite(logp):
            raise ValueError(SINGULAR)
        if self._keeps_factors and len(residuals):
            parameters = self.structure.op_parameters(covariance)
            (factors,) = VecchiaFactors.evaluate(*parameters, *self.plan)
            slopes = [VecchiaSolve.evaluate(each, factors, *self.plan)[1] for each in residuals]
        else:
            slopes = [self.evaluate(each, covariance)[1] for each in residuals]
        return -np.array(slopes), -2 * by_noise

    def draw(self, rng: np.random.Generator, covariance: Covariance) -> np.ndarray:
        structure, sites = self.structure, self.sites
        values = rng.normal(0, np.sqrt(covariance.noise))
        for span in structure.layout.spans:
            if (known := structure.known.matrix(span)) is not None:
                noise = covariance.noise[span]
                root = np.linalg.cholesky(known + np.diag(noise))
                values[span] = root @ (values[span] / np.sqrt(noise))
        shared = self._draw_discrepancy(rng, covariance)
        for source, rows in enumerate(sites.observation.T):
            seen = rows >= 0
            values[rows[seen]] += shared[seen]
            if correlation := structure.bias_at(covariance, source):
                bias = self._draw_field(rng, correlation, seen)
                values[rows[seen]] += covariance.bias_sd[source] * bias[seen]
        return values

    def condition(self, residual: np.ndarray, covariance: Covariance) -> "Approximated":
        return Approximated(self, residual, covariance)

    def means(self, residuals: np.ndarray, covariance: Covariance) -> Means:
        return partial(self._tiles.means, residuals, covariance)

    def variances(self, covariance: Covariance) -> Variances:
        return partial(self._tiles.variances, covariance)

    @property
    def _keeps_factors(self) -> bool:
        edges, shared = self.plan[5], bool(self.structure.discrepancy)
        return 8 * factors_size(self.sites.family, edges, shared) <= _MOST_FACTOR_BYTES

    @cached_property
    def _tiles(self) -> "_Tiles":
        return _Tiles(self.structure, self.sites)

    def _draw_field(
        self, rng: np.random.Generator, correlation: Correlation, wanted: np.ndarray
    ) -> np.ndarray:
        """A process of unit variance at some of the sites, block after block."""
        field = np.zeros(len(wanted))
        for block in self.blocks:
            own, given = (each[wanted[each]] for each in block)
            x, m = self.sites.x[np.r_[given, own]], len(given)
            root = np.linalg.cholesky(correlation(x, x) + _JITTER * np.eye(len(x)))
            white = linalg.solve_triangular(root[:m, :m], field[given], lower=True)
            field[own] = root[m:] @ np.r_[white, rng.normal(size=len(own))]
        return field

    def _draw_discrepancy(self, rng: np.random.Generator, covariance: Covariance) -> np.ndarray:
        """An S-GaSP is a GaSP g less its kriging from g + e, which leaves V(R + V)⁻¹(g + e) − e."""
        structure, sites = self.structure, self.sites
        if not (correlation := structure.discrepancy_at(covariance)):
            return np.zeros(len(sites.x))
        field = self._draw_field(rng, correlation, np.ones(len(sites.x), bool))
        if structure.pseudo_variance:
            # A site's pseudo-observation is spread over its observations, as noise on a GaSP.
            site, source = np.nonzero(sites.observation >= 0)
            site = site[np.argsort(sites.observation[site, source])]
            counts = np.bincount(site)
            variance = (structure.pseudo_variance * counts / sites.weight)[site]
            error = rng.normal(0, np.sqrt(variance))
            plain = replace(structure, bias=None, pseudo_variance=0, known=KnownCovariances())
            gasp = VecchiaSolver(plain, self.neighbours)
            unit = covariance._replace(noise=variance, discrepancy_sd=np.array(1.0))
            score = gasp.condition(field[site] + error, unit).score()
            field = np.bincount(site, variance * score - error) / counts
        return covariance.discrepancy_sd * field


class Approximated:
    """The observations' normal distribution under the approximation."""

    def __init__(self, solver: VecchiaSolver, residual: np.ndarray, covariance: Covariance) -> None:
        self._solver, self._residual, self._covariance = solver, residual, covariance
        logp, by_residual, *_ = solver.evaluate(residual, covariance)
        if not np.isfinite(logp):
            raise ValueError(SINGULAR)
        self._score = -by_residual
        self._kept: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._kept_bytes = 0

    def score(self) -> np.ndarray:
        return self._score

    def precision_diagonal(self) -> np.ndarray:
        return self._solver.scores(np.empty((0, len(self._score))), self._covariance)[1]

    def precision_block(self, index: np.ndarray) -> np.ndarray:
        if len(index) > _LARGEST_BLOCK:
            raise ValueError(
                f"Leaving out {len(index):,} observations at once would need "
                f"{16e-9 * len(index) ** 2:,.1f} GB. Leave out at most {_LARGEST_BLOCK:,}: use "
                "leave_out='block' with more blocks, or leave_out='point'."
            )
        position = np.full(len(self._score) + 1, -1)  # the last is that of no observation
        position[index] = np.arange(len(index))
        touched = (position[self._solver.sites.observation] >= 0).any(1)
        precision = np.zeros((len(index), len(index)))
        for number, (patch, sign) in enumerate(self._solver.patches):
            if touched[patch].any():
                local, rows = self._local_precision(number, patch)
                wanted = np.flatnonzero(position[rows] >= 0)
                places = position[rows[wanted]]
                precision[places[:, None], places] += sign * local[wanted[:, None], wanted]
        return precision

    def whitened(self) -> np.ndarray:
        """Each block's innovations. S-GaSP's, lacking far pseudo-observations, are a bit small."""
        white = np.empty(len(self._score))
        for block in self._solver.blocks:
            local, rows = self._exact(np.r_[block.given, block.own])
            own = np.flatnonzero(np.isin(rows, self._solver.sites.observation[block.own]))
            root = linalg.cholesky(local.precision_block(own), lower=True)
            white[rows[own]] = linalg.solve_triangular(root, local.score()[own], lower=True)
        return white

    def _local_precision(self, number: int, patch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Kept while there is room, since a coarse patch reaches into most left-out blocks."""
        if number in self._kept:
            return self._kept[number]
        local, rows = self._exact(patch)
        precision = local.precision_block(np.arange(len(rows)))
        if self._kept_bytes < _MOST_KEPT_BYTES:
            self._kept[number] = precision, rows
            self._kept_bytes += precision.nbytes
        return precision, rows

    def _exact(self, patch: np.ndarray) -> tuple[Conditioned, np.ndarray]:
        structure, rows = self._solver.sites.restrict(self._solver.structure, patch)
        return Conditioned(structure, self._residual[rows], self._covariance.of(rows)), rows


class _Tiles:
    """Each tile of the map is kriged from the nearest sites, and from ever sparser ones beyond.

    The near ones fix the sum of discrepancy and bias. The far ones tell the two apart.
    """

    def __init__(self, structure: Structure, sites: Sites) -> None:
        self.structure, self._sites = structure, sites
        x = sites.x / sites.scale
        self._tile = bisect(x, -(-np.diff(sites.starts).max() // _TILE))
        self._tree, counts = KDTree(x), np.bincount(self._tile)
        centres = np.stack([np.bincount(self._tile, line) / counts for line in x.T], axis=1)
        self._near, self._stands_for = [], []
        for family in sites.families:
            sample, count = family, _NEAR
            while True:
                self._near.append(nearest(x, sample, centres, count))
                self._stands_for += [len(family) / len(sample)] * self._near[-1].shape[1]
                if len(sample) <= count:
                    break
                count = _FAR
                sample = sample[: max(len(sample) // _COARSENING, count)]

    def _around(self, x: np.ndarray) -> Iterator[tuple[np.ndarray, Structure, np.ndarray]]:
        """For each tile that holds some of x: which, the model around it, and that model's data."""
        tile = self._tile[self._tree.query(x / self._sites.scale)[1]]
        order = np.argsort(tile, kind="stable")
        for inside in np.split(order, np.flatnonzero(np.diff(tile[order])) + 1):
            near = np.concatenate([each[tile[inside[0]]] for each in self._near])
            chosen, first = np.unique(near, return_index=True)
            stands_for = np.take(self._stands_for, first)
            yield inside, *self._sites.restrict(self.structure, chosen, stands_for)

    def means(
        self, residuals: np.ndarray, covariance: Covariance, source: int, targets: Targets
    ) -> np.ndarray:
        means = np.empty((len(residuals), 2, len(targets.x)))
        for inside, structure, rows in self._around(targets.x):
            local = Conditioned(structure, residuals[:, rows].T, covariance.of(rows))
            means[..., inside] = local.means()(source, Targets(targets.x[inside]))
        return means

    def variances(self, covariance: Covariance, source: int, x: np.ndarray) -> np.ndarray:
        variances = np.empty((3, len(x)))
        for inside, structure, rows in self._around(x):
            local = Conditioned(structure, np.zeros(len(rows)), covariance.of(rows))
            variances[:, inside] = local.variances(source, x[inside])
        return variances
