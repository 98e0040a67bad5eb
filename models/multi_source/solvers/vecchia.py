"""The linear-cost solver: the likelihood by `ops.vecchia_normal`, and what follows from it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from ...core.likelihood import Factorised
from ...core.types import Tensor
from ...geo.blocks import bisect
from ...ops import vecchia_normal
from ...ops.correlation import Correlation
from ...ops.vecchia_normal import Plan, VecchiaFactors, VecchiaNormal, VecchiaSolve
from ..covariance import Covariance, SharedProcess, WhiteNoise
from .base import SINGULAR, Means, Solver, Targets, op_constants, op_parameters
from .blocks import Sites, choose_blocks, find_sites, nearest, pack, signed_patches
from .exact import ExactInverse

_LARGEST_BLOCK = 6000
_MOST_KEPT_BYTES = 2e8
_MOST_FACTOR_BYTES = 2.5e8  # each core holds two sets
_JITTER = 1e-10
# Local kriging uses these numbers of sites from each family.
_TILE = 24  # in a tile
_NEAR = 72  # nearest to the tile
_FAR = 12  # nearest in each sparser sample
_COARSENING = 6  # the ratio of one sample's size to the next


class VecchiaSolver(Solver):
    """The block Vecchia approximation: each block is conditioned only on its ``neighbours``."""

    pools_draws = True
    ops = (VecchiaNormal, VecchiaFactors, VecchiaSolve)
    plan: Plan

    def __init__(self, covariance: Covariance, neighbours: int) -> None:
        super().__init__(covariance)
        sites = self.sites = find_sites(covariance)
        self.neighbours = neighbours
        self.blocks = choose_blocks(sites, neighbours)
        self.patches = signed_patches(self.blocks)
        site_arrays = sites.supports, sites.weight, sites.observation, sites.family
        patch_arrays = np.array([sites.sharing]), *pack(sites, self.patches)
        self.plan = Plan(*site_arrays, *patch_arrays, *op_constants(covariance))

    def factorised(self, residual: Tensor, covariance: Covariance) -> Factorised | None:
        if 8 * (vecchia_normal.factors_size(self.plan) + self.plan.basis.size) > _MOST_FACTOR_BYTES:
            return None
        return super().factorised(residual, covariance)

    @cached_property
    def tiles(self) -> "_LocalKriging":
        return _LocalKriging(self.sites)

    def _invert(self, covariance: Covariance) -> "VecchiaInverse":
        return VecchiaInverse(self, covariance)

    def _draw(self, rng: np.random.Generator, covariance: Covariance) -> np.ndarray:
        noise, bias = covariance.noise, covariance.source_processes
        values = rng.normal(0, np.sqrt(noise))
        for span in covariance.layout.spans:
            if covariance.known and (known := covariance.known.matrix(span)) is not None:
                cholesky = np.linalg.cholesky(known + np.diag(noise[span]))
                values[span] = cholesky @ (values[span] / np.sqrt(noise[span]))
        shared = self._draw_shared(rng, covariance)
        for source, rows in enumerate(self.sites.observation.T):
            seen = rows >= 0
            values[rows[seen]] += shared[seen]
            if bias:
                bias_field = self._draw_field(rng, bias.correlation(source), seen)
                values[rows[seen]] += np.sqrt(bias.variance[source]) * bias_field[seen]
        return values

    def _draw_field(
        self, rng: np.random.Generator, correlation: Correlation, wanted: np.ndarray
    ) -> np.ndarray:
        """Draw a process at some of the sites, block after block."""
        field, supports = np.zeros(len(wanted)), self.sites.supports
        for block in self.blocks:
            members, neighbours = (sites[wanted[sites]] for sites in block)
            x, m = supports[np.r_[neighbours, members]], len(neighbours)
            matrix = correlation(x, x)
            if not matrix.any():
                continue
            cholesky = np.linalg.cholesky(matrix + _JITTER * np.diag(np.diag(matrix)))
            white = linalg.solve_triangular(cholesky[:m, :m], field[neighbours], lower=True)
            field[members] = cholesky[m:] @ np.r_[white, rng.normal(size=len(members))]
        return field

    def _draw_shared(self, rng: np.random.Generator, covariance: Covariance) -> np.ndarray:
        """Draw the shared process at the sites, by Matheron's rule if it is an S-GaSP.

        An S-GaSP is a GaSP g less its kriging from g + e, which leaves V(R + V)⁻¹(g + e) − e.
        """
        sites, shared = self.sites, covariance.shared
        sees = np.arange(len(sites.x)) < sites.starts[sites.sharing]
        if not shared:
            return np.zeros(len(sees))
        field = self._draw_field(rng, shared.correlation, sees)
        if shared.pseudo_variance:
            # A site's pseudo-observation is spread over its observations, as noise on a GaSP.
            site, source = np.nonzero(sites.observation >= 0)
            site = site[np.argsort(sites.observation[site, source])]
            counts = np.bincount(site)
            variance = (shared.pseudo_variance * counts / sites.weight)[site]
            error = rng.normal(0, np.sqrt(variance))
            unit: SharedProcess = replace(shared, variance=np.array(1.0), pseudo_variance=0.0)
            gasp = Covariance(covariance.layout, (WhiteNoise(variance), unit))
            inverse = VecchiaSolver(gasp, self.neighbours).invert(gasp)
            score = inverse.times((field[site] + error)[None])[0]
            field = sees * np.bincount(site, variance * score - error) / counts
        return np.sqrt(shared.variance) * field


class VecchiaInverse:
    """The approximate `Inverse` of a covariance with no low-rank term."""

    def __init__(self, solver: VecchiaSolver, covariance: Covariance) -> None:
        self._solver, self._covariance = solver, covariance
        self._plan = solver.plan._replace(basis=solver.plan.basis[:0])
        self._parameters = [x if x.ndim else float(x) for x in op_parameters(covariance)]
        self._cache: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._cache_bytes = 0

    def times(self, residuals: np.ndarray) -> np.ndarray:
        parameters = tuple(self._parameters[1:])
        logp, scores = vecchia_normal.logp_and_scores(
            residuals, parameters, self._plan, np.empty(0)
        )
        if not np.isfinite(logp):
            raise ValueError(SINGULAR)
        return scores

    def diagonal(self) -> np.ndarray:
        # With no residual, the derivative for each noise variance is minus half of the diagonal.
        zero_residual = np.zeros(len(self._covariance.layout.index))
        logp, _, _, d_noise, *_ = VecchiaNormal.evaluate(
            zero_residual, *self._parameters, *self._plan
        )
        if not np.isfinite(logp):
            raise ValueError(SINGULAR)
        return -2 * d_noise

    def means(self, residuals: np.ndarray) -> Means:
        return partial(self._solver.tiles.means, residuals, self._covariance)

    def variances(self, source: int, targets: Targets) -> np.ndarray:
        return self._solver.tiles.variances(self._covariance, source, targets.x)

    def block(self, index: np.ndarray) -> np.ndarray:
        if len(index) > _LARGEST_BLOCK:
            raise ValueError(
                f"Leaving out {len(index):,} observations at once would need "
                f"{16e-9 * len(index) ** 2:,.1f} GB. Leave out at most {_LARGEST_BLOCK:,}: use "
                "leave_out='block' with more blocks, or leave_out='point'."
            )
        # The last entry is that of no observation.
        position = np.full(len(self._covariance.layout.index) + 1, -1)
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

    def whiten(self, residual: np.ndarray) -> np.ndarray:
        """Return each block's innovations.

        Those of an S-GaSP are a little too small, since they lack the far pseudo-observations.
        """
        white = np.empty(len(residual))
        for block in self._solver.blocks:
            local, rows = self._exact(np.r_[block.neighbours, block.members])
            members = np.flatnonzero(np.isin(rows, self._solver.sites.observation[block.members]))
            cholesky = linalg.cholesky(local.block(members), lower=True)
            score = local.times(residual[None, rows])[0, members]
            white[rows[members]] = linalg.solve_triangular(cholesky, score, lower=True)
        return white

    def _local_precision(self, number: int, patch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a patch's precision and its observations' indices.

        They are cached while there is room, since a coarse patch reaches into most left-out blocks.
        """
        if number in self._cache:
            return self._cache[number]
        local, rows = self._exact(patch)
        precision = local.block(np.arange(len(rows)))
        if self._cache_bytes < _MOST_KEPT_BYTES:
            self._cache[number] = precision, rows
            self._cache_bytes += precision.nbytes
        return precision, rows

    def _exact(self, patch: np.ndarray) -> tuple[ExactInverse, np.ndarray]:
        local, rows = self._solver.sites.restrict(self._covariance, patch)
        return ExactInverse(local), rows


class _LocalKriging:
    """Local kriging: each tile of the map uses the nearest sites, and ever sparser ones beyond.

    The near ones fix the sum of discrepancy and bias. The far ones tell the two apart.
    """

    def __init__(self, sites: Sites) -> None:
        self._sites = sites
        x = sites.x / sites.scale
        self._tile = bisect(x, -(-np.diff(sites.starts).max() // _TILE))
        self._tree, counts = KDTree(x), np.bincount(self._tile)
        centres = np.stack([np.bincount(self._tile, line) / counts for line in x.T], axis=1)
        self._near, self._multiplicity = [], []
        for family in sites.families:
            sample, count = family, _NEAR
            while True:
                self._near.append(nearest(x, sample, centres, count))
                self._multiplicity += [len(family) / len(sample)] * self._near[-1].shape[1]
                if len(sample) <= count:
                    break
                count = _FAR
                sample = sample[: max(len(sample) // _COARSENING, count)]

    def _local_models(
        self, covariance: Covariance, x: np.ndarray
    ) -> Iterator[tuple[np.ndarray, ExactInverse, np.ndarray]]:
        """Yield, for each tile with some of x, their indices, the local model, and its rows."""
        scale = self._sites.scale
        tile = self._tile[self._tree.query(x[:, : len(scale)] / scale)[1]]
        order = np.argsort(tile, kind="stable")
        for inside in np.split(order, np.flatnonzero(np.diff(tile[order])) + 1):
            near = np.concatenate([sample[tile[inside[0]]] for sample in self._near])
            chosen, first = np.unique(near, return_index=True)
            local, rows = self._sites.restrict(
                covariance, chosen, np.take(self._multiplicity, first)
            )
            yield inside, ExactInverse(local), rows

    def means(
        self, residuals: np.ndarray, covariance: Covariance, source: int, targets: Targets
    ) -> np.ndarray:
        means = np.empty((len(residuals), 2, len(targets.x)))
        for inside, local, rows in self._local_models(covariance, targets.x):
            means[..., inside] = local.means(residuals[:, rows])(source, Targets(targets.x[inside]))
        return means

    def variances(self, covariance: Covariance, source: int, x: np.ndarray) -> np.ndarray:
        variances = np.empty((3, len(x)))
        for inside, local, _ in self._local_models(covariance, x):
            variances[:, inside] = local.variances(source, Targets(x[inside]))
        return variances
