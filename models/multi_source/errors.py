"""The model's errors: the terms of its `Covariance`, at given values of the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from ..core.likelihood import OUTLIER_SD
from ..core.types import Tensor
from ..forward.half_space import library_of
from ..ops.correlation import ANISOTROPIC_MULTISCALE, Kernel
from ..prepare.covariances import covariance_of
from ..prepare.downsampling import box_cubature_offsets
from ..priors.multi_source import NUGGET, SPECTRUM
from ..priors.student import INFLATION
from .covariance import (
    Covariance,
    KnownCovariances,
    LowRank,
    SharedProcess,
    SourceProcesses,
    WhiteNoise,
)
from .displacement import Displacement
from .layout import Layout
from .mean.trends import of_source
from .options import Options, shared_count, sharing_mask
from .solvers.base import Targets
from .sources import Sources, column

DISCREPANCY = "discrepancy_sd", "discrepancy_range", "discrepancy_power", NUGGET
BIAS = "bias_sd", "bias_range", "bias_power"
NAMES = *DISCREPANCY, *BIAS, SPECTRUM, "noise_sd"

type Given = Mapping[str, Tensor]  # parameters by name, of which the model may lack some


@dataclass(frozen=True, eq=False)
class Errors:
    sources: Sources
    layout: Layout
    options: Options
    displacement: Displacement | None

    @cached_property
    def bias(self) -> Kernel | None:
        kernel = Kernel.named(str(self.options.bias_kernel), self.options.scales)
        return kernel if self.options.bias else None

    @cached_property
    def discrepancy(self) -> Kernel | None:
        kernel = Kernel.named(str(self.options.discrepancy_kernel))
        return None if self.options.discrepancy == "none" else kernel

    @property
    def names(self) -> list[str]:
        """The parameters that the covariance may read. The others only set a spectrum's prior."""
        is_multiscale = self.bias and self.bias.scales
        unread = set(BIAS) - ({"bias_range"} if self._is_anisotropic else set())
        return [name for name in NAMES if not (is_multiscale and name in unread)]

    @property
    def is_separable(self) -> bool:
        """True if the kernels are products over the axes, and so are quick on a grid."""
        return not any(k.isotropic or k.free_power for k in (self.bias, self.discrepancy) if k)

    @cached_property
    def lambda_z(self) -> float:
        given = self.options.lambda_z
        return 100 * self._shared_count**0.5 if given is None else given

    def covariance(self, given: Given) -> Covariance:
        """Return the covariance at the given parameters, as numbers or in PyTensor."""
        total = self._fixed_terms + WhiteNoise(self._noise(given))
        if self.bias:
            total += self._bias(self.bias, given)
        if self.displacement and self.discrepancy:
            total += self._low_rank(self.displacement, self.discrepancy, given)
            _, residual_variance = self._displacement_basis
            total += WhiteNoise(given[NUGGET] * given["discrepancy_sd"] ** 2 * residual_variance)
        elif self.discrepancy:
            total += self._shared(self.discrepancy, given)
        return total

    def template_covariance(self) -> Covariance:
        """Return the covariance with every parameter at 1, from which a solver plans its work."""
        k, p = len(self.sources), len(self.layout.axes)
        shapes = [(), (p,), (), (), (k,), (k, p), (k,), (k, self.options.scales), (k,)]
        ones = dict(zip(NAMES, map(np.ones, shapes), strict=True))
        return self.covariance(ones | {INFLATION: np.ones(())})

    def white_noise(self, noise_sd: Tensor) -> Tensor:
        """Return the variances of the independent errors, estimated and known."""
        weights, known_variance, _ = self._weights_and_known_variances
        return of_source(noise_sd**2, self.layout.source_index) / weights + known_variance

    def targets(self, name: str, place: xr.Dataset) -> tuple[Targets, np.ndarray | float]:
        """Return a source's points to predict at, and the displacement's residual variance."""
        x, spread = place["x"].values, self._box_variance(place)
        supports = x if spread is None else np.hstack([x, spread])
        if self.displacement is None:
            return Targets(supports), 0.0
        basis, residual_variance = self._basis_at(self.displacement, name, place, x)
        return Targets(supports, basis), residual_variance

    @cached_property
    def _fixed_terms(self) -> Covariance:
        """The covariance's terms that have no parameter, on a layout that includes any boxes."""
        layout, sources = self.layout, self.sources.values()
        box_variances = [self._box_variance(source) for source in sources]
        spread = np.zeros_like(layout.points)
        for variance, span in zip(box_variances, layout.spans, strict=True):
            if variance is not None:
                spread[layout.index[span]] = variance
        has_boxes = any(variance is not None for variance in box_variances)
        total = Covariance(replace(layout, spread=spread) if has_boxes else layout)
        if any("covariance" in source for source in sources):
            total += KnownCovariances.from_matrices(list(map(covariance_of, sources)), layout.sizes)
        return total

    @cached_property
    def _weights_and_known_variances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The observations' weights, and their known variances: independent, then correlated."""
        sources = self.sources.values()
        variance = column(sources, "sd", 0.0) ** 2
        correlated = np.repeat(["covariance" in source for source in sources], self.layout.sizes)
        return column(sources, "weight", 1.0), variance * ~correlated, variance * correlated

    def _noise(self, given: Given) -> Tensor:
        """Return the white noise's variances, with any Student's inflation and outlier sd.

        ``tc.fit`` holds those fixed: in the sources while it samples, and in each draw afterwards.
        """
        sources = self.sources.values()
        is_student = self.options.errors == "student"
        inflation = given[INFLATION] if is_student else column(sources, INFLATION, 1.0)
        outlier_sd = given.get(OUTLIER_SD, column(sources, OUTLIER_SD, 0.0))
        _, _, correlated = self._weights_and_known_variances
        return self.white_noise(given["noise_sd"]) * inflation + (correlated + outlier_sd**2)

    def _bias(self, kernel: Kernel, given: Given) -> SourceProcesses:
        layout, axes = self.layout, len(self.layout.axes)
        ones = np.ones(len(self.sources))
        ranges = given["bias_range"]
        if not kernel.scales:
            power = given.get("bias_power", self.options.power * ones)
            return SourceProcesses(
                kernel, given["bias_sd"] ** 2, kernel.falloff(ranges, power, axes)
            )
        longest = layout.reach * ones[:, None]
        if self._is_anisotropic:
            logs = library_of(ranges).log(ranges / layout.reach)
            longest = longest * library_of(ranges).exp(logs - logs.mean(-1, keepdims=True))
        return SourceProcesses(kernel, ones, kernel.falloff(longest, given[SPECTRUM] ** 2, axes))

    @property
    def _is_anisotropic(self) -> bool:
        """True if ``bias_range`` stretches every scale of a multiscale bias along the axes."""
        return self.options.bias_kernel == ANISOTROPIC_MULTISCALE

    def _shared(self, kernel: Kernel, given: Given) -> SharedProcess:
        falloff = kernel.falloff(*self._range_and_power(given), len(self.layout.axes))
        is_scaled = self.options.discrepancy == "sgasp" and self.lambda_z
        pseudo_variance = self._shared_count / self.lambda_z if is_scaled else 0.0
        seen_by = sharing_mask(self.options, self.sources)
        return SharedProcess(
            kernel, given["discrepancy_sd"] ** 2, falloff, seen_by, pseudo_variance
        )

    def _low_rank(self, displacement: Displacement, kernel: Kernel, given: Given) -> LowRank:
        ranges, power = self._range_and_power(given)
        correlation = kernel.matrix(
            displacement.knots, ranges, power, library_of(ranges, power).exp
        )
        at_knots = given["discrepancy_sd"] ** 2 * correlation
        prior = np.eye(len(displacement.directions))[:, None, :, None] * at_knots[None, :, None, :]
        return LowRank(self._displacement_basis[0], prior.reshape((displacement.rank,) * 2))

    def _range_and_power(self, given: Given) -> tuple[Tensor, Tensor]:
        power = given.get("discrepancy_power", np.array(float(self.options.power)))
        return given["discrepancy_range"], power

    @cached_property
    def _displacement_basis(self) -> list[np.ndarray]:
        """The displacement's basis at every observation, and its residual variance."""
        x, spans = self.layout.points[self.layout.index], self.layout.spans
        by_source = [
            self._basis_at(self.displacement, name, source, x[span])
            for (name, source), span in zip(self.sources.items(), spans, strict=True)
            if self.displacement
        ]
        return [np.concatenate(parts, axis=-1) for parts in zip(*by_source, strict=True)]

    def _basis_at(
        self, displacement: Displacement, name: str, place: xr.Dataset, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        index = list(self.sources).index(name)
        basis, residual_variance = displacement.basis_at(
            index, name, place, x, self.options.box_means
        )
        sees = sharing_mask(self.options, self.sources)[index]
        return sees * basis, sees * residual_variance

    def _box_variance(self, source: xr.Dataset) -> np.ndarray | None:
        """Return the variance of position (n, 2) in each of its boxes, if those are averaged."""
        within = box_cubature_offsets(source) if self.options.box_covariance else None
        return None if within is None else within.var(0)

    @cached_property
    def _shared_count(self) -> int:
        return shared_count(self.options, self.sources, self.layout)
