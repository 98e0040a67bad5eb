"""``tc.fit``: search for the modes, weigh them, sample, and say what is doubtful."""

import time
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from operator import attrgetter
from typing import Literal

import arviz_base
import numpy as np
import pymc as pm
import xarray as xr

from ..core.likelihood import OBSERVATION, OUTLIER_SD, observed_values
from ..core.messages import FitWarning, progress_bar, require_choice, require_count, warn
from ..core.model import CalibrationModel, calibration_model, inflated_model, internals
from ..core.parallel import Executor, check_executor, one_blas_thread
from ..core.types import FilePath
from ..core.user_code import Runs, black_box_runs_in, forecast
from ..priors.student import INFLATION
from .checks.convergence import Mixing, judge_mixing
from .checks.findings import check
from .execution.checkpoints import Checkpoint
from .execution.jobs import Jobs, open_jobs
from .heavy_tails import estimate_inflation
from .laplace import check_laplace, sample_laplace
from .log_density import Density, LogDensity
from .modes import Mode, as_arrays, from_arrays, heavy_modes, laplace_weights
from .outliers import Searched, discount_outliers
from .pointwise import pointwise_log_likelihood
from .quadrature import integrate
from .sampling.chain import Blocks
from .sampling.schedule import NutsOptions, Sample, sample_nuts
from .search import ModeSearch, is_smooth
from .symmetries import in_one_period

_METHODS = ("nuts", "laplace", "quadrature")
_INDEPENDENT_DRAWS = 1000
_MAX_INTEGRATED_PARAMETERS = 6
# For each costly move. The calibration parameters need four times the others' ESS.
_CHEAP_DRAWS = 4
_CHECKED_DRAWS, _CHECKED_COSTLY_DRAWS = 200, 80  # of a Laplace approximation
_MAX_POINTWISE_VALUES = 5e7
_UNSEEN_WEIGHT = 0.01  # the most for a mode without draws, whose weight is Laplace's
_PACKAGES = ("terracal", "pymc", "pytensor", "arviz", "numba", "numpy", "scipy")


def fit(
    model: CalibrationModel,
    *,
    method: Literal["nuts", "laplace", "quadrature"] | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    starts: int | None = None,
    seed: int | None = None,
    progressbar: bool | None = None,
    log_likelihood: bool | None = None,
    executor: Executor = None,
    checkpoint: FilePath | None = None,
) -> xr.DataTree:
    """Fit a model. A doubtful result comes with a ``tc.FitWarning`` that says what to do.

    Ctrl-C during sampling returns the draws so far.

    Parameters
    ----------
    model
        From one of the model factories.
    method : {"nuts", "laplace", "quadrature"}, optional
        NUTS across all the modes found; a normal distribution at each, as a quick answer; or
        numerical integration, for a few parameters. The default is quadrature for
        ``gia_model``, and NUTS for the rest.
    draws : int, optional
        Draws a chain. By default NUTS runs until the calibration parameters have R-hat ≤ 1.01 and
        an effective sample size of 400, in the bulk and in the tails. Other methods make 1,000.
    tune : int, optional
        NUTS's warm-up draws a chain. By default 144, and more if the chains then mix slowly.
    chains : int, optional
        By default 4 for NUTS, and otherwise 1.
    starts : int, optional
        Random starts of the search for modes, which repeats while it finds new ones.
    seed : int, optional
        The same seed gives the same draws. It is recorded in ``fit.attrs``, given or not.
    progressbar : bool, optional
        By default shown on a terminal and in a notebook.
    log_likelihood : bool, optional
        Whether to add the pointwise log-likelihood that ``az.loo`` needs. By default it is
        added, except to a Laplace approximation, or for tens of thousands of observations.
    executor : distributed.Client, optional
        A Dask client, whose workers then run the search and the chains. The draws are the same.
    checkpoint : path, optional
        A file in which to keep the work so far. If it exists, the fit goes on from there, to the
        result that it would have had without the break.

    Returns
    -------
    xarray.DataTree
        ArviZ's groups, and ``modes``: each mode's position and ``mode_weight``. The draws are in
        ``fit.posterior``, in the units that ``model.priors`` lists.

    References
    ----------
    For NUTS: Hoffman and Gelman (2014), The No-U-Turn Sampler. For R-hat and the effective sample
    size: Vehtari and others (2021), Bayesian Analysis 16(2), doi:10.1214/20-BA1221.

    Examples
    --------
    A quick first look. Leave out ``method`` for intervals that you will quote.

    >>> import terracal as tc
    >>> model = tc.multi_source_model(tc.simulated_images(side=8, images=2).sources)
    >>> fit = tc.fit(model, method="laplace", seed=1)
    >>> dict(fit.posterior["depth"].sizes)
    {'chain': 1, 'draw': 1000}
    """
    model = calibration_model(model)
    chosen = method or internals(model).search.default_method
    check_options(chosen, draws=draws, tune=tune, chains=chains, starts=starts, seed=seed)
    check_executor(executor)
    began = time.perf_counter()
    forecast(black_box_runs_in(model.basic_RVs + model.potentials), chosen)
    options = {"method": method, "draws": draws, "tune": tune, "chains": chains, "starts": starts}
    store = None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, model, options | {"method": chosen}, seed and int(seed))
        seed = store.seed
    seed = int(np.random.SeedSequence().generate_state(1)[0] if seed is None else seed)
    # The sampling has separate random numbers, since a resumed fit may skip the search.
    search_rng = np.random.default_rng(seed)
    rng = search_rng.spawn(1)[0]
    search = ModeSearch(starts, search_rng, executor, store, progressbar)
    student = None
    if INFLATION in model.named_vars:
        with one_blas_thread():
            student = estimate_inflation(model, search)
    density = LogDensity(inflated_model(model, student[0]) if student else model)
    if chosen == "quadrature" and density.size > _MAX_INTEGRATED_PARAMETERS:
        if method:
            raise ValueError(
                f"Quadrature suits up to {_MAX_INTEGRATED_PARAMETERS} parameters, and this model "
                f"has {density.size}. Use method='nuts'."
            )
        chosen = "nuts"

    costly = internals(model).search.coarser is not None
    with one_blas_thread(), ExitStack() as stack:
        jobs = stack.enter_context(open_jobs(density, executor, store))
        earlier_runs = jobs.black_box_runs(density)
        with progress_bar("Compiling", 1, progressbar) as bar:
            signature = jobs.run_afresh(_signature, density.unconstrain({}))
            bar.update()
        if store:
            store.begin(seed, signature)
        found = jobs.checkpointed("modes", lambda: as_arrays(search.modes(density, jobs)))
        searched = Searched(density, jobs, from_arrays(found))
        (density, jobs, every), outlier_sd = discount_outliers(searched, search, stack)
        constrain = _Constrainer(density)
        count = len(heavy_modes(every))  # a rival may be too light to sample
        jobs, modes = in_one_period(jobs, every[:count], density.periodic)
        shape = (chains or 1, draws or _INDEPENDENT_DRAWS)
        if chosen == "nuts":
            nuts = NutsOptions(
                draws,
                tune,
                chains or 4,
                rng,
                judge=constrain.mixing,
                show=progressbar,
                blocks=_blocks(density),
                smooth=is_smooth(density),
            )
            if (sample := sample_nuts(jobs, modes, nuts)) is None:
                chosen = "laplace"
                sample = replace(sample_laplace(modes, (1, shape[1]), rng), interrupted=True)
        elif chosen == "laplace":
            checked = _CHECKED_COSTLY_DRAWS if costly else _CHECKED_DRAWS
            sample = sample_laplace(modes, shape, rng)
            points = sample_laplace(modes, (1, checked), rng).points[0]
            sample = check_laplace(jobs, modes, sample, points, progressbar)
        else:
            sample = _integrate(jobs, modes, shape, rng)
        runs = _run_counts(earlier_runs, jobs.black_box_runs(density))

    result = _assemble(constrain, [*modes, *sample.modes, *every[count:]], sample)
    result.attrs |= {"method": chosen, "seed": seed, "interrupted": int(sample.interrupted)} | runs
    if student:
        result["constant_data"] = xr.Dataset({INFLATION: (OBSERVATION, student[0])})
        result.attrs["inflation_settled"] = int(student[1])
    if outlier_sd.any():
        result["constant_data"] = xr.Dataset({OUTLIER_SD: (OBSERVATION, outlier_sd)})
    given = "".join(f"{key}={value!r}, " for key, value in options.items() if value is not None)
    result.attrs["call"] = f"tc.fit(model, {given}seed={seed})"
    if log_likelihood is None:
        values = sample.points[..., 0].size * observed_values(model).size
        affordable = chosen != "laplace" and not costly and values <= _MAX_POINTWISE_VALUES
        log_likelihood = affordable and not sample.interrupted
    with one_blas_thread():
        _finish(model, result, log_likelihood)
    result.attrs["seconds"] = round(time.perf_counter() - began, 1)
    return result


def check_options(method: str, **counts: object) -> None:
    require_choice("method", method, _METHODS)
    for name, count in counts.items():
        if count is not None:
            require_count(name, count, least=0 if name == "seed" else 1)


def _blocks(density: LogDensity) -> Blocks:
    """Return how often the sampler should move each block, by what its moves cost."""
    if density.black_boxes and not density.cheap.all():
        # Its parameters leave the covariance alone, but each step in them costs several runs.
        return Blocks(density.cheap, coupled=False, costly_moves=3)
    if density.cheap.all() or density.is_small:  # a whole gradient costs only a few cheap ones
        return Blocks(np.ones(density.size, bool))
    return Blocks(density.cheap, cheap_draws=_CHEAP_DRAWS)


def _run_counts(before: list[Runs], after: list[Runs]) -> dict[str, int | str]:
    """Return the attributes that say how often the black boxes ran and failed, if there are any."""
    count, failures = (
        sum(map(field, after)) - sum(map(field, before))
        for field in (attrgetter("count"), attrgetter("failures"))
    )
    counts: dict[str, int | str] = {"runs": count, "failed_runs": failures} if after else {}
    if failures:
        counts["failure"] = next(runs.last_failure for runs in after[::-1] if runs.failures)
    return counts


def _signature(density: Density, centre: np.ndarray) -> np.ndarray:
    """Return the log-density and gradient at a fixed, arbitrary point, to identify a posterior."""
    offset = np.random.default_rng(0).uniform(-0.5, 0.5, len(centre))
    for factor in (1, -1, 0.01, -0.01, 5, -5):
        logp, gradient = density(centre + factor * offset)
        if np.isfinite(logp):
            break
    return np.append(logp, gradient)


class _Constrainer:
    """The map from points (chain, draw, size) to the model's variables, which skips known draws."""

    def __init__(self, density: LogDensity) -> None:
        self.density = density
        self._points = np.empty((0, 0, 0))
        self._values: dict[str, np.ndarray] = {}

    def __call__(self, points: np.ndarray) -> dict[str, np.ndarray]:
        known = self._points.shape[1]
        if not np.array_equal(points[:, :known], self._points):
            values = self.density.constrain(points)
        elif known == points.shape[1]:
            values = self._values
        else:
            new = self.density.constrain(points[:, known:])
            values = {name: np.hstack([old, new[name]]) for name, old in self._values.items()}
        self._points, self._values = points, values
        return values

    def mixing(self, points: np.ndarray) -> Mixing:
        parameters = internals(self.density.model).parameters
        return judge_mixing(parameters.unwrap_angles(self(points)), parameters.main_names)


def _integrate(
    jobs: Jobs, modes: list[Mode], shape: tuple[int, int], rng: np.random.Generator
) -> Sample:
    centres = [mode.point for mode in modes]
    covariances = [mode.sqrt_covariance @ mode.sqrt_covariance.T for mode in modes]
    integral = integrate(jobs, centres, covariances, draws=shape[0] * shape[1], rng=rng)
    labels = np.argmin([[mode.distance(x) for mode in modes] for x in integral.draws], axis=1)
    attrs = {
        "integration_converged": int(integral.converged),
        "integration_error": integral.error,
        "integration_points": integral.evaluations,
    }
    return Sample(integral.draws.reshape(*shape, -1), {"mode": labels.reshape(shape)}, attrs)


def _assemble(constrain: _Constrainer, modes: list[Mode], sample: Sample) -> xr.DataTree:
    model = constrain.density.model
    parameters = internals(model).parameters
    coords, dims = pm.backends.arviz.coords_and_dims_for_inferencedata(model)

    def labelled(values: dict[str, np.ndarray], *leading: str) -> xr.Dataset:
        return arviz_base.dict_to_dataset(
            values, coords=coords, dims=dims, sample_dims=leading, check_conventions=False
        )

    posterior = parameters.with_derived(labelled(constrain(sample.points), "chain", "draw"))
    for name, parameter in parameters.declared.items():
        if name in posterior:
            posterior[name].attrs |= {"long_name": parameter.meaning, "units": parameter.units}
    labels = sample.statistics["mode"]
    table = labelled(constrain.density.constrain(np.array([mode.point for mode in modes])), "mode")
    table = parameters.with_derived(table)
    shares = np.bincount(labels.ravel(), minlength=len(modes)) / labels.size
    weights = np.where(shares > 0, shares, np.minimum(laplace_weights(modes), _UNSEEN_WEIGHT))
    table["mode_weight"] = "mode", weights / weights.sum()
    table["mode_log_density"] = "mode", [float(mode.log_density) for mode in modes]
    observed = {
        rv.name: value.data if hasattr(value := model.rvs_to_values[rv], "data") else value.eval()
        for rv in model.observed_RVs
    }
    statistics = labelled(sample.statistics, "chain", "draw")
    groups = {"posterior": posterior, "sample_stats": statistics}
    result = xr.DataTree.from_dict(groups | {"observed_data": labelled(observed), "modes": table})
    result.attrs = sample.attrs | {"versions": _versions()}
    return result


@cache
def _versions() -> str:
    return ", ".join(f"{package} {version(package)}" for package in _PACKAGES)


def _finish(model: CalibrationModel, result: xr.DataTree, log_likelihood: bool) -> None:
    """Add what follows from the draws. Whatever goes wrong here, the draws are returned."""
    messages = []
    try:
        internals(model).parameters.fingerprint.stamp(result)
        for name, group in internals(model).reporting.groups(result).items():
            result[name] = group
        findings = check(model, result).findings
        messages += [str(finding) for finding in findings if finding.level != "note"]
        if log_likelihood:
            result["log_likelihood"] = pointwise_log_likelihood(model, result)
    except (Exception, KeyboardInterrupt) as error:
        messages.append(f"The draws are kept, but their checks were cut short by {error!r}.")
    for message in messages:
        warn(message, FitWarning)
