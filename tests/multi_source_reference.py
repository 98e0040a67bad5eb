"""The multi-source model written out densely, straight from the paper's formulas."""

import numpy as np
import pymc as pm
import pytensor
from scipy import linalg, stats

import terracal as tc
from terracal.core.model import internals

MATERN = {
    "matern52": lambda d: (1 + np.sqrt(5) * d + 5 * d**2 / 3) * np.exp(-np.sqrt(5) * d),
    "matern32": lambda d: (1 + np.sqrt(3) * d) * np.exp(-np.sqrt(3) * d),
    "matern12": lambda d: np.exp(-d),
    "power_exponential": lambda d: np.exp(-(d**1.9)),
}
KERNELS = [prefix + name for prefix in ("", "isotropic_") for name in (*MATERN, "stable", "cauchy")]
BIAS_KERNELS = ["multiscale", "anisotropic_multiscale", *KERNELS]
PRIORS = {"amplitude": pm.Normal.dist(0, 2), "noise_sd": pm.HalfNormal.dist(1)}


def correlation(kernel, a, b, ranges, power=None):
    scaled = abs(a[:, None] - b[None]) / ranges
    if kernel.endswith("stable"):
        return np.exp(-(np.linalg.norm(scaled, axis=-1) ** power))
    if kernel.endswith("cauchy"):
        return (1 + 4 * np.linalg.norm(scaled, axis=-1) ** power) ** -0.25
    function = MATERN[kernel.removeprefix("isotropic_")]
    if kernel.startswith("isotropic_"):
        return function(np.linalg.norm(scaled, axis=-1))
    return function(scaled).prod(-1)


def bias_covariance(kernel, at, draw, i, extent):
    if "multiscale" not in kernel:
        power = draw["bias_power"][i] if "bias_power" in draw else None
        return draw["bias_sd"][i] ** 2 * correlation(kernel, at, at, draw["bias_range"][i], power)
    stretch = draw["bias_range"][i] / extent
    longest = extent * (stretch / stats.gmean(stretch) if "anisotropic" in kernel else 1)
    return sum(
        sd**2 * correlation("isotropic_matern32", at, at, longest / 4**level)
        for level, sd in enumerate(draw["bias_spectrum"][i])
    )


def covariances(sources, draw, discrepancy="sgasp", bias=True, discrepancy_kernel="stable",
                bias_kernel="anisotropic_multiscale", lambda_z=None, pseudo_points=None,
                discrepancy_sources=None, **_):  # fmt: skip
    """The discrepancy's, the biases' and the noise's, over all observations."""
    x = np.concatenate([source["x"].values for source in sources.values()])
    sizes = [source.sizes["point"] for source in sources.values()]
    sees = np.repeat([name in (discrepancy_sources or sources) for name in sources], sizes)
    shared = np.zeros((len(x), len(x)))
    if discrepancy != "none":
        falloff = draw["discrepancy_range"], draw.get("discrepancy_power")
        shared = correlation(discrepancy_kernel, x, x, *falloff)
        if discrepancy == "sgasp":
            points = np.unique(x[sees], axis=0) if pseudo_points is None else pseudo_points
            c = len(points) / (lambda_z or 100 * np.sqrt(len(points)))
            cross = correlation(discrepancy_kernel, x, points, *falloff)
            gram = correlation(discrepancy_kernel, points, points, *falloff)
            gram += c * np.eye(len(points))
            shared -= cross @ np.linalg.solve(gram, cross.T)
        shared *= draw["discrepancy_sd"] ** 2 * np.outer(sees, sees)
    own, noise = [], []
    for i, source in enumerate(sources.values()):
        at, extent = source["x"].values, np.ptp(x if pseudo_points is None else pseudo_points, 0)
        own.append(
            bias_covariance(bias_kernel, at, draw, i, extent) if bias else np.zeros((len(at),) * 2)
        )
        known = np.eye(len(at)) * np.asarray(source.get("sd", 0.0)) ** 2
        estimated = draw["noise_sd"][i] ** 2 / np.asarray(source.get("weight", 1.0))
        noise.append(np.asarray(source.get("covariance", known)) + estimated * np.eye(len(at)))
    return shared, linalg.block_diag(*own), linalg.block_diag(*noise)


def wave(x, amplitude, frequency=2.0):
    import pytensor.tensor as pt

    return amplitude * pt.sin(frequency * x.sum(1))


def residual(sources, draw, centre=None):
    parts = []
    for i, source in enumerate(sources.values()):
        x = source["x"].values
        mean = draw["amplitude"] * np.sin(2 * x.sum(1)) + draw["offset"][i]
        if "ramp" in draw:
            mean += (x - centre) @ draw["ramp"][i]
        parts.append(source["value"].values - mean)
    return np.concatenate(parts)


def make_sources(rng, k=3, n=14, p=2, ragged=False, apart=False, correlated=False):
    """With ``ragged``, the sources skip, repeat and reorder points, and have weights or errors.

    With ``apart``, the last has points of its own. With ``correlated``, the first and the third
    have a known covariance.
    """
    x, sources = rng.uniform(0, 2, (n, p)), {}
    for i in range(k):
        x = rng.uniform(0, 2, (n, p)) if apart and i == k - 1 else x
        rows = rng.choice(n, n - 1 - i) if ragged else np.arange(n)
        extra = {["weight", "sd"][i % 2]: rng.uniform(0.3, 2, len(rows))} if ragged else {}
        if correlated and i % 2 == 0:
            root = rng.normal(0, 0.3, (len(rows), 3))
            extra["covariance"] = root @ root.T + 0.1 * np.eye(len(rows))
        value = np.sin(2 * x[rows].sum(1)) + rng.normal(0, 0.3, len(rows))
        sources[f"s{i}"] = tc.observations(x[rows], value, **extra)
    return sources


def make_draw(model, rng):
    shapes = {
        n: [len(model.coords[d]) for d in p.dims]
        for n, p in internals(model).parameters.declared.items()
    }
    draw = {name: np.array(rng.uniform(0.3, 1.2, shape)) for name, shape in shapes.items()}
    return draw | internals(model).parameters.fixed_values() | {"frequency": np.array(2.0)}


def case(seed=0, shape=None, **options):
    rng = np.random.default_rng(seed)
    sources = make_sources(rng, **(shape or {}))
    model = tc.multi_source_model(sources, wave, priors=PRIORS, **options)
    # Random points of two sources may be near enough to count as one.
    layout = internals(model).data.layout
    matched = {
        name: source.assign_coords(x=source["x"].copy(data=layout.points[layout.index[span]]))
        for (name, source), span in zip(sources.items(), layout.spans, strict=True)
    }
    return matched, model, make_draw(model, rng)


def as_fit(model, *draws):
    import arviz_base

    posterior = {name: np.array([[d[name] for d in draws]]) for name in draws[0]}
    return arviz_base.from_dict({"posterior": posterior})


def wholly_compiled(model):
    """The log-density and its gradient in all the variables, through Numba as for pm.sample."""
    start = model.initial_point()
    (logp,), point = pm.pytensorf.join_nonshared_inputs(start, [model.logp()], model.value_vars)
    return pm.compile([point], [logp, pytensor.grad(logp, point)], mode="NUMBA")
