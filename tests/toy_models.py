"""A minimal model whose posterior is known, for testing the workflow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from dense_normal import DenseNormal

from terracal.core.interfaces import Observations, Reporting, Storage
from terracal.core.likelihood import Factorised, MarginalNormal, MarginalNormalRV
from terracal.core.model import CalibrationModel
from terracal.core.parameters import Declaration
from terracal.priors.parameters import Parameter


class Points(NamedTuple):
    mean: Callable  # of a and b, in NumPy and in PyTensor
    values: np.ndarray
    sd: float


class CurveNormalRV(MarginalNormalRV):
    def log_density(self, value, a, b):
        return pm.logp(pm.Normal.dist(self.structure.mean(a, b), self.structure.sd), value).sum()

    def draw(self, rng, a, b):
        return rng.normal(self.structure.mean(a, b), self.structure.sd)


class CurveNormal(MarginalNormal):
    rv_type = CurveNormalRV


class CurveObservations(Observations):
    def table(self):
        index = np.arange(len(self.data.values))
        return pd.DataFrame({"value": self.data.values, "source": index % 2, "x": index})

    def normal(self, draw):
        residual = self.data.values - self.data.mean(draw["a"], draw["b"])
        return DenseNormal(residual, self.data.sd**2 * np.eye(len(residual)))


class CurveStorage(Storage):
    def to_tree(self):
        raise NotImplementedError("A curve's mean is code.")

    @staticmethod
    def from_tree(tree, forward):
        raise NotImplementedError("A curve's mean is code.")


class CurveReporting(Reporting):
    title = "A curve"

    def settings(self):
        return {"sd": self.data.sd}

    def figures(self, fit):
        yield from ()


class CurveModel(CalibrationModel):
    """values ~ N(mean(a, b), sd²)"""

    _observations, _storage, _reporting = CurveObservations, CurveStorage, CurveReporting
    distribution = CurveNormal

    def __init__(self, data, priors):
        declared = [
            Parameter(name, f"the {name} term", "m", pm.Normal.dist(0, 3), calibration=True)
            for name in "ab"
        ]
        super().__init__(
            data, Declaration(declared, {"wide": {"a": pm.Normal.dist(0, 30)}}), priors
        )
        a, b = map(self._parameters.create, "ab")
        self.distribution("observed", data, a, b, observed=data.values)


def curve(mean, values, sd, priors=None):
    return CurveModel(Points(mean, np.asarray(values, float), sd), priors)


X = np.linspace(0, 2, 40)
Y = 1 + 0.5 * X + np.random.default_rng(0).normal(0, 0.3, len(X))


def line(priors=None, values=Y):
    return curve(lambda a, b: a + b * X, values, 0.3, priors)


def line_posterior(prior_mean=(0, 0), prior_sd=(3, 3)):
    design, prior = np.c_[np.ones_like(X), X], np.diag(np.power(prior_sd, -2.0))
    covariance = np.linalg.inv(design.T @ design / 0.3**2 + prior)
    return covariance @ (design.T @ Y / 0.3**2 + prior @ prior_mean), covariance


class SpreadNormalRV(MarginalNormalRV):
    def log_density(self, value, a, b):
        return self.factorised(value, a, b).log_density

    def factorised(self, value, a, b):
        sd = pm.math.exp(b)
        return Factorised(pm.logp(pm.Normal.dist(self.structure.mean(a, 0), sd), value).sum(), [sd])

    def draw(self, rng, a, b):
        return rng.normal(self.structure.mean(a, 0), np.exp(b))


class SpreadNormal(MarginalNormal):
    rv_type = SpreadNormalRV


class SpreadModel(CurveModel):
    """values ~ N(mean(a, 0), exp(b)²), so that a is cheap and b is costly."""

    distribution = SpreadNormal


def spread(mean=lambda a, _: a + 0 * X[:6], values=Y[:6], priors=None):
    return SpreadModel(Points(mean, np.asarray(values, float), 1.0), priors)
