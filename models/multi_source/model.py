"""Calibration by several sources of data with measurement bias (Gu and Anderson).

Source l = 1 … k observes the forward model, a discrepancy that all sources share, and a bias, a
mean and noise of its own. With the paper's numbers for its equations:

    yₗ(x) = f(x, θ) + δ(x) + δₗ(x) + μₗ + εₗ,    εₗ ~ N(0, σ₀ₗ²)             (2)
    δ ~ MN(0, τ²R),    δₗ ~ MN(0, σₗ²Rₗ)                                     (3, 4)
    R_z = (R⁻¹ + λ_z/n·I)⁻¹ in place of R, if δ is an S-GaSP                 (25)
    y ~ MN(f + μ, τ²·11ᵀ ⊗ R + Λ),    Λ = diag(σₗ²Rₗ + σ₀ₗ²I)                (7)
    π ∝ π(θ) · π_JR(1/γ)/τ² · ∏ₗ π_JR(1/γₗ, ηₗ)/σₗ²,    ηₗ = σ₀ₗ²/σₗ²        (27)

R and Rₗ are correlations between the n points, with the ranges γ and γₗ (16, 17). Equation 7 has δ
and the δₗ integrated out. Equation 27, with the jointly robust π_JR, is ``priors="paper"``.

    f   forward           θ   its arguments        μₗ   offset, and any ramp or slope
    τ   discrepancy_sd    γ   discrepancy_range    λ_z  lambda_z
    σₗ  bias_sd           γₗ  bias_range           σ₀ₗ  noise_sd

That is ``discrepancy="sgasp", bias_kernel="matern52"``. The defaults go beyond it:

- δₗ is a sum of Matérn processes at fixed scales, each with a separate size (``bias_spectrum``).
  σₗ, γₗ and a power αₗ give the spectrum about which those scatter.
- For the built-in bodies, δ is a displacement as large as the signal nearby, which each source
  sees as it does f: see `displacement`, and `mean.uneven_slip`.
- Sources may differ in their points, have known errors or weights, have outliers, or not see δ.
"""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from ..core.likelihood import OBSERVATION, OBSERVED, Factorised, MarginalNormal, MarginalNormalRV
from ..core.model import CalibrationModel
from ..core.parameters import Parameters
from ..forward.magma import mogi
from ..prepare.origins import origin_of
from ..priors.multi_source import JOINT, SPECTRUM
from ..priors.parameters import PriorChoice, as_layers
from ..priors.student import INFLATION, inflation_variable
from .data import MultiSourceData, check_forward, prepare
from .errors import BIAS, DISCREPANCY
from .least_squares import with_displacement
from .mean.forward_models import GivenForward
from .mean.trials import theta_shapes
from .mean.uneven_slip import SLIP_ERROR
from .options import DISPLACEMENT, Options
from .parameters import declare, fix_unused_spectra, range_dim, resolve_joint
from .plots import MultiSourceReporting
from .predict import MultiSourceObservations, Points, predict
from .search import MultiSourceSearch
from .solvers.base import Solver
from .sources import GivenSources
from .storage import MultiSourceStorage
from .views.maps import plot_maps
from .views.parts import plot_parts


def build(data: MultiSourceData, parameters: Parameters) -> None:
    """Add the hierarchy to the model, from the priors down to the observations."""

    def create(*names: str) -> dict[str, TensorVariable]:
        """Create those of the named parameters that the model's options call for."""
        return {name: parameters.create(name) for name in names if name in parameters}

    # θ, and τ, γ and α of the discrepancy δ.
    theta = create(*theta_shapes(parameters))
    errors = create(*DISCREPANCY)

    # f(x, θ) as each source sees it, with any part of δ that looks like another fault.
    slip_errors = create(*(fault.name(SLIP_ERROR) for fault in data.uneven_faults))
    apparent = data.with_apparent_faults(theta | errors | slip_errors)
    f = data.forward_at_data.symbolic({name: apparent[name] for name in theta})
    check_forward(data, parameters)

    # μₗ: each source's constant, ramp and slopes.
    mu = data.trend(create(*data.trends.terms))

    # δₗ and εₗ: σₗ, γₗ and αₗ of each source's bias, and σ₀ₗ of its noise.
    errors |= create(*BIAS, "noise_sd")
    if JOINT in parameters:  # equation 27: one prior for γₗ and 1/ηₗ
        joint, dims = parameters.create(JOINT), ("source", range_dim(data.errors.bias))
        unknown = np.array(["sd" not in source for source in data.sources.values()])
        noise = unknown * errors["bias_sd"] / pt.sqrt(joint[:, -1])  # known errors are all of it
        errors["bias_range"] = pm.Deterministic("bias_range", joint[:, :-1], dims=dims)
        errors["noise_sd"] = pm.Deterministic("noise_sd", noise, dims=("source",))
    errors |= create(SPECTRUM)  # a multiscale bias's size at each scale, given σₗ, γₗ and αₗ
    if data.options.errors == "student":
        errors[INFLATION] = inflation_variable(OBSERVATION, len(data.values))

    # y: equation 7.
    covariance = data.errors.covariance(errors)
    MultiSourceNormal(OBSERVED, data.solver, f + mu, *covariance.parameters, observed=data.values)


class MultiSourceNormalRV(MarginalNormalRV[Solver]):
    def log_density(self, value: TensorVariable, /, *inputs: TensorVariable) -> TensorVariable:
        mean, *covariance = inputs
        return self.structure.log_density(value - mean, self.structure.covariance.at(*covariance))

    def factorised(self, value: TensorVariable, /, *inputs: TensorVariable) -> Factorised | None:
        mean, *covariance = inputs
        return self.structure.factorised(value - mean, self.structure.covariance.at(*covariance))

    def draw(self, rng: np.random.Generator, /, *inputs: np.ndarray) -> np.ndarray:
        mean, *covariance = inputs
        return mean + self.structure.draw(rng, self.structure.covariance.at(*covariance))


class MultiSourceNormal(MarginalNormal):
    """The observations' joint normal, given a `Solver`, a mean and the covariance's parameters."""

    rv_type = MultiSourceNormalRV


def multi_source_model(
    sources: GivenSources,
    forward: GivenForward = mogi,
    *,
    discrepancy: Literal["displacement", "sgasp", "gasp", "none"] | None = None,
    bias: bool = True,
    offset: bool = True,
    ramp: bool | Literal["quadratic"] = False,
    covariates: Sequence[str] | None = None,
    by_source: Sequence[str] | None = None,
    dims: Mapping[str, str | Sequence[str]] | None = None,
    coords: Mapping[str, ArrayLike] | None = None,
    errors: Literal["robust", "normal", "student"] = "robust",
    box_means: bool = True,
    discrepancy_kernel: str | None = None,
    bias_kernel: str | None = None,
    power: float = 1.9,
    lambda_z: float | None = None,
    discrepancy_sources: Sequence[str] | None = None,
    solver: Literal["exact", "vecchia"] | None = None,
    neighbours: int | None = None,
    priors: PriorChoice = None,
) -> "MultiSourceModel":
    """Calibrate a forward model against several sources, each with errors of its own.

    Source l observes f(x, θ) + δ(x) + δₗ(x) + μₗ + εₗ: the model, a discrepancy that all sources
    share, the source's correlated bias, its offset, and white noise (Gu and Anderson).

    Parameters
    ----------
    sources : dict
        Observations by name, from ``tc.observations`` or the readers, in the forward model's units.
        terracal's own bodies take positions in metres, and give m or m/yr (rad or rad/yr for tilt).
    forward : callable or dict
        ``f(x, **parameters)`` in PyTensor or as a ``tc.black_box``, for x (n, p). It returns (n,)
        values, or (n, 3) displacements that each source's ``look`` projects. Its parameters need
        priors, except those of terracal's own models and of an emulator. A dict gives each source
        its own, and parameters of one name are shared.
    discrepancy : {"displacement", "sgasp", "gasp", "none"}, optional
        For terracal's own bodies the default is a displacement, as large as a first fit's signal
        nearby. Otherwise, or with ``lambda_z`` or the paper's ``bias_kernel``, it is the paper's
        scaled Gaussian process: one field for all the sources, which prefers to be small.
    bias, offset, ramp : bool
        Whether each source has a Gaussian process, a constant, and a plane of its own.
        ``ramp="quadratic"`` adds the plane's squares and products.
    covariates : list of str, optional
        Variables of the sources. Each source that has one gets a slope in it, ``covariate_slope``.
        By default each image with elevations has a slope in those; ``[]`` gives none.
    by_source : list of str, optional
        The forward model's parameters that take a value of their own in each source.
    dims, coords : dict, optional
        As in PyMC, names for the dimensions of your vector parameters, and their labels:
        ``dims={"c": "layer"}, coords={"layer": ["top", "base"]}``. Without them, a parameter has
        its prior's shape.
    errors : {"robust", "normal", "student"}
        The white noise's distribution. The default is normal, but ``tc.fit`` discounts and names
        gross outliers. Student's t, with four degrees of freedom, has heavy tails throughout;
        ``tc.fit`` approximates it, by one weight for each observation.
    box_means : bool
        Whether the model is averaged over each box of a quadtree, as its data were.
    discrepancy_kernel, bias_kernel : str, optional
        The bias's default, ``"multiscale"``, has a variance for each scale, and
        ``"anisotropic_multiscale"`` stretches those along the axes. ``"cauchy"`` and ``"stable"``
        (the discrepancy's default) can estimate how rough the errors are. ``"matern52"`` (the
        paper's), ``"matern32"``, ``"matern12"`` and ``"power_exponential"`` fix that. These have a
        range for each axis, or with the prefix ``"isotropic_"`` one range. Beside a bias of fixed
        roughness, a scalar discrepancy's default is ``"matern52"``.
    power : float
        The power exponential's roughness, in (0, 2].
    lambda_z : float, optional
        How strongly S-GaSP shrinks the discrepancy. The default is 100·√n, for n points.
    discrepancy_sources : list of str, optional
        The sources that see the discrepancy. By default all see a displacement, and all but
        horizontal components and tilt see a scalar field.
    solver : {"exact", "vecchia"}, optional
        The exact likelihood, or an approximation whose cost is linear in the number of points.
        The default is exact up to 3,000 observations or 1,000 points; ``model.solver`` says which.
    neighbours : int, optional
        How many points the approximation conditions each block on: more are closer to exact, at a
        cost that grows as the square. The default falls from 128 to 24 as the data grow.
    priors : dict, str or list, optional
        See ``with_priors``. ``model.priors`` lists the names.

    Returns
    -------
    pymc.Model
        With ``priors``, ``with_priors``, ``predict``, ``plot``, ``plot_maps`` and ``solver``.

    References
    ----------
    Gu and Anderson (2018), Calibration of imperfect mathematical models by multiple sources of data
    with measurement bias.

    Examples
    --------
    >>> import terracal as tc
    >>> images = tc.simulated_images()  # of a chamber 2.2 km deep
    >>> model = tc.multi_source_model(images.sources, forward=tc.mogi)
    >>> fit = tc.fit(model, method="laplace", seed=1)
    >>> print(f"about {fit.posterior['depth'].median() / 1000:.0f} km")
    about 2 km
    """
    options = Options(
        discrepancy, bias, offset, ramp, discrepancy_kernel, bias_kernel, power, lambda_z,
        solver, neighbours, discrepancy_sources, errors, covariates, by_source, dims, coords,
        box_means,
    )  # fmt: skip
    data = prepare(sources, forward, options, as_layers(priors))
    if data.options.discrepancy == DISPLACEMENT:
        data = with_displacement(data)
    return MultiSourceModel(data, priors)


class MultiSourceModel(CalibrationModel[MultiSourceData]):
    """See `multi_source_model`. ``origin`` is the (longitude, latitude) of x = 0, if known."""

    _search, _observations = MultiSourceSearch, MultiSourceObservations
    _storage, _reporting = MultiSourceStorage, MultiSourceReporting

    def __init__(self, data: MultiSourceData, priors: PriorChoice) -> None:
        joint, layers = resolve_joint(as_layers(priors), data.options.bias)
        super().__init__(data, declare(data, layers, joint), layers)
        self.origin = origin_of(data.sources)
        fix_unused_spectra(data, self._parameters)
        build(data, self._parameters)

    @property
    def solver(self) -> str:
        """``"exact"`` or ``"vecchia"``."""
        return str(self._data.options.solver)

    def predict(
        self, fit: xr.DataTree, points: Points | None = None, *, draws: int = 100, sd: bool = True
    ) -> dict[str, xr.Dataset]:
        """What each source would observe, and its parts, averaged over the posterior.

        Parameters
        ----------
        fit
            This model's fit.
        points : dict, optional
            By source, points (m, p), or observations, whose own look vectors, errors and weights
            are then used. The default is the fitted observations. Positions are as in the sources.
        draws : int
            How many posterior draws to average over.
        sd : bool
            False leaves out the standard deviations, which take most of the time for an image.

        Returns
        -------
        dict of xarray.Dataset
            By source, along ``point``: ``mean``, the sum of ``forward``, ``discrepancy``,
            ``bias`` and ``offset`` (with any ramp and covariates); and ``reality``, the first two
            alone. ``sd`` is that of a new observation, noise included, and each part has its
            own, such as ``bias_sd``. All are in the source's units, or m or m/yr for stations.

        Examples
        --------
        >>> import terracal as tc
        >>> model = tc.multi_source_model(tc.simulated_images(side=8, images=2).sources)
        >>> fit = tc.fit(model, method="laplace", seed=1)
        >>> list(model.predict(fit, {"ascending_1": [[600, -400]]}, sd=False)["ascending_1"])
        ['forward', 'discrepancy', 'bias', 'offset', 'reality', 'mean']
        """
        return predict(self._data, self._parameters, fit, points, draws, sd)

    def plot(self, fit: xr.DataTree, points: Points | None = None) -> Figure:
        """Each source's data, model, discrepancy, bias and residual.

        ``points`` gives other observations than the fitted ones by source, such as whole images.
        """
        return plot_parts(self._data, self._parameters, fit, points)

    def plot_maps(
        self,
        fit: xr.DataTree,
        points: Points | None = None,
        *,
        coordinates: Literal["lonlat", "km"] | None = None,
        fringe: float | None = None,
    ) -> Figure:
        """Maps for a paper: each source's data, model and residual, all on one scale.

        The bodies are outlined from above, with a rectangle's upper edge in bold. Stations have
        arrows, with the 95% ellipses of their white noise. Offsets and ramps are taken from the
        data, and the residual is what the forward model leaves. Tilt is left out.

        Parameters
        ----------
        points : dict, optional
            Other observations than the fitted ones by source, such as whole images.
        coordinates : {"lonlat", "km"}, optional
            Longitude and latitude by default, if the sources say where they are.
        fringe : float, optional
            Wrap the images, with one cycle of colour for so much displacement: half the radar's
            wavelength, such as 0.028 m for C band.
        """
        return plot_maps(self._data, self._parameters, fit, points, coordinates, fringe)
