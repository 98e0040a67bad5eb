"""The problems that `speed.py` times. They use public names only, so that a release can run them.

Each function returns a model, and the arguments of ``tc.fit``.
"""

from inspect import signature

import earthquakes
import kilauea_data
import numpy as np
import pandas as pd
import pymc as pm

import terracal as tc

SMOOTH = {"bias_kernel": "matern52", "discrepancy_kernel": "matern52"}
ROUGH = {"bias_kernel": "isotropic_matern12", "discrepancy_kernel": "isotropic_matern12"}
SOURCE = {
    "east": (-5000, 5000),
    "north": (-5000, 5000),
    "depth": (500, 6000),
    "volume_change": (1e5, 1e7),
}


def as_released(sources, forward=tc.mogi, priors=None, **kernels):
    """The model of release 947e957, whose priors for the ranges have since become a named set."""
    if "box_means" in signature(tc.multi_source_model).parameters:
        priors = ["jointly_robust", priors or {}]
    kernels.setdefault("discrepancy", "sgasp")
    return tc.multi_source_model(sources, forward, priors=priors, **kernels)


def simulated_images(points, count=3, seed=0, shared=False):
    """A Mogi source under images 12 km wide, each with an atmosphere, an offset and noise."""
    rng, looks, sources = np.random.default_rng(seed), list(kilauea_data.LOOKS.values()), {}
    for image in range(count):
        if not (shared and image):
            x = rng.uniform(-6000, 6000, (points, 2))
        d = np.sqrt(5) * np.linalg.norm(x[:, None] - x, axis=-1) / 2500
        root = np.linalg.cholesky((1 + d + d**2 / 3) * np.exp(-d) + 1e-9 * np.eye(points))
        value = tc.mogi(x, 600, -400, 2200, 1.5e6) @ looks[image % 2] + rng.normal(0, 0.01)
        value += 0.005 * root @ rng.normal(size=points) + rng.normal(0, 0.0015, points)
        sources[f"image_{image}"] = tc.observations(x, value, look=looks[image % 2], units="m")
    return sources


def kilauea():
    """The paper's 400 pixels of five images, with its kernels."""
    return as_released(kilauea_data.pixels(), priors=kilauea_data.PRIORS, **SMOOTH), {}


def kilauea_defaults():
    """The same with the default kernels."""
    return tc.multi_source_model(kilauea_data.pixels(), priors=kilauea_data.PRIORS), {}


def laplace():
    """The Laplace approximation, for three simulated images of 200 different points each."""
    return as_released(simulated_images(200), **SMOOTH), {"method": "laplace"}


def healthy():
    """Three simulated images of 81 shared points, which must end without a warning."""
    return tc.multi_source_model(simulated_images(81, shared=True)), {}


def uplift():
    """The places and values of 400 measurements over a Mogi source, with independent errors."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-6000, 6000, (400, 2))
    return x, tc.mogi(x, 600, -400, 2200, 1.5e6)[:, 2] + rng.normal(0, 0.003, len(x))


def independent():
    """`uplift`, under a model that other tools can fit too."""
    priors = {name: pm.Uniform.dist(*bounds) for name, bounds in SOURCE.items()}
    sources = {"uplift": tc.observations(*uplift(), look=(0, 0, 1), units="m")}
    plain = {"discrepancy": "none", "bias": False, "offset": False}
    return tc.multi_source_model(sources, priors=priors | {"poisson_ratio": 0.25}, **plain), {}


def laquila():
    """A rectangular fault under the 419 points of L'Aquila, with no guess of its mechanism."""
    sources = earthquakes.laquila()
    return as_released(sources, tc.okada, priors={"opening": 0.0}, **SMOOTH), {}


def laquila_defaults():
    """The same with the default kernels and priors."""
    return tc.multi_source_model(earthquakes.laquila(), tc.okada, priors={"opening": 0.0}), {}


def laquila_fault():
    """The same with `tc.fault`, which release 947e957 lacks."""
    return tc.multi_source_model(earthquakes.laquila(), tc.fault), {}


def exact_fault():
    """`tc.fault` under two images of 144 points, which it fits but for their white noise."""
    line, rng = np.linspace(-8000, 8000, 12), np.random.default_rng(0)
    x = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    motion = tc.fault(x, 0, 0, 1500, 6000, 4000, 140, 55, -100, 5.8)
    sources = {
        f"image_{number}": tc.observations(
            x, rng.normal(motion @ look, 0.003), look=look, units="m"
        )
        for number, look in enumerate(kilauea_data.LOOKS.values())
    }
    return tc.multi_source_model(sources, tc.fault), {}


def parkfield():
    """`tc.fault` under 14 stations."""
    return tc.multi_source_model(earthquakes.parkfield(), tc.fault), {}


def illapel():
    """`tc.fault` under 10 stations, all on one side of it."""
    return tc.multi_source_model(earthquakes.illapel(), tc.fault), {}


def maule():
    """`tc.fault` under 13 stations, all on one side of it."""
    return tc.multi_source_model(earthquakes.maule(), tc.fault), {}


def demo_fit():
    """The fit of ``terracal demo`` alone: four simulated images of 121 shared points."""
    priors = {"depth": pm.Uniform.dist(500, 6000), "poisson_ratio": 0.25}
    return tc.multi_source_model(tc.simulated_images(side=11).sources, priors=priors), {}


def vecchia():
    """Three simulated images of 2,000 different points each, by Vecchia's solver."""
    return tc.multi_source_model(simulated_images(2000), solver="vecchia"), {}


def shared_pixels():
    """Kīlauea at 10,000 pixels an image, mostly the same ones."""
    sources = kilauea_data.shared_pixels(kilauea_data.images(), 10_000)
    return as_released(sources, priors=kilauea_data.PRIORS, **ROUGH), {}


def separate_pixels():
    """Kīlauea at 10,000 pixels an image, drawn for each image apart."""
    sources = tc.downsample(kilauea_data.images(), 10_000, shared=False, seed=0)
    return as_released(sources, priors=kilauea_data.PRIORS, **ROUGH), {}


def separate_defaults():
    """The same with the default errors."""
    sources = tc.downsample(kilauea_data.images(), 10_000, shared=False, seed=0)
    return tc.multi_source_model(sources, priors=kilauea_data.PRIORS), {}


def aluminium_data():
    """The inputs of 1,000 runs, their 12 velocities, and those of the three real shots."""

    def velocities(kind):
        files = [tc.example_file(f"al_5083/features_cdf{kind}{n}S.csv") for n in (104, 105, 106)]
        return np.hstack([pd.read_csv(file).to_numpy()[:, 3::2] for file in files])

    inputs = pd.read_csv(tc.example_file("al_5083/Al.trial5.design.txt"), sep=r"\s+")
    return inputs, 1e4 * velocities(""), velocities("_obs")[0]


def aluminium():
    """Al-5083: 11 inputs, emulated and then calibrated."""
    inputs, simulated, observed = aluminium_data()
    emulator = tc.emulate(tc.ensemble(inputs, simulated))
    # Release 947e957 has no discrepancy, nor the argument.
    plain = (
        {"discrepancy": "none"}
        if "discrepancy" in signature(tc.multi_fidelity_model).parameters
        else {}
    )
    return tc.multi_fidelity_model(emulator, observed, sd=np.sqrt(0.01 * observed), **plain), {}
