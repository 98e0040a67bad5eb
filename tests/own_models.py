"""A decay curve with a known truth, as a user's own forward model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import terracal as tc

X = np.linspace(0, 3, 25)
NOISE = np.random.default_rng(0).normal(0, 0.05, (2, 25))
TRUTH = {"a": 2.0, "b": 0.7}
PRIORS = {"a": pm.Normal.dist(1, 2), "b": pm.Uniform.dist(0, 3)}
PLAIN = {"discrepancy": "none", "bias": False, "offset": False}


def in_numpy(x, a, b):
    return a * np.exp(-b * x[:, 0])


def in_pytensor(x, a, b):
    return a * pt.exp(-b * x[:, 0])


def decay_model(forward=in_pytensor, priors=PRIORS, **options):
    source = tc.observations(X, in_numpy(X[:, None], **TRUTH) + NOISE[0])
    return tc.multi_source_model({"s": source}, forward, priors=priors, **PLAIN | options)


def quick(model, **options):
    return tc.fit(model, **{"method": "laplace", "seed": 1, "starts": 2, "draws": 200} | options)


def assert_recovered(fit, truth):
    for name, value in truth.items():
        draws = fit["posterior"][name]
        mean, sd = draws.mean(("chain", "draw")), draws.std(("chain", "draw"))
        assert (abs(mean - value) < 4 * sd).all(), (name, mean.values)
        assert (sd < 0.2 * np.abs(value)).all(), (name, sd.values)
