"""A minimal hierarchy whose posterior is known, for testing the workflow."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pymc as pm

from terracal.core.model import CalibrationModel
from terracal.core.normal import DenseNormal
from terracal.priors.parameters import Parameter


class Curve(CalibrationModel):
    """values ~ N(mean(a, b), sd²), with a mean that NumPy and PyTensor can both evaluate."""

    _kind: ClassVar[str] = "toy"
    _title: ClassVar[str] = "A curve"

    def __init__(self, mean, values, sd, priors=None):
        parameters = [
            Parameter(name, f"the {name} term", "m", pm.Normal.dist(0, 3), calibration=True)
            for name in "ab"
        ]
        super().__init__(parameters, priors, named_sets={"wide": {"a": pm.Normal.dist(0, 30)}})
        self.mean, self.values, self.sd = mean, np.asarray(values, float), sd
        self._observe(
            self.values,
            [self._value["a"], self._value["b"]],
            lambda y, a, b: pm.logp(pm.Normal.dist(mean(a, b), sd), y).sum(),
            lambda rng, a, b: rng.normal(mean(a, b), sd),
        )

    def _rebuild(self, priors):
        return Curve(self.mean, self.values, self.sd, priors)

    def _normal(self, draw):
        residual = self.values - self.mean(draw["a"], draw["b"])
        return DenseNormal(residual, self.sd**2 * np.eye(len(residual)))

    def _observation_table(self):
        index = np.arange(len(self.values))
        return pd.DataFrame({"value": self.values, "source": index % 2, "x": index})

    def _settings(self):
        return {"sd": self.sd}

    def _figures(self, fit):
        yield from ()


X = np.linspace(0, 2, 40)
Y = 1 + 0.5 * X + np.random.default_rng(0).normal(0, 0.3, len(X))


def line(priors=None, values=Y):
    return Curve(lambda a, b: a + b * X, values, 0.3, priors)


def line_posterior(prior_mean=(0, 0), prior_sd=(3, 3)):
    design, prior = np.c_[np.ones_like(X), X], np.diag(np.power(prior_sd, -2.0))
    covariance = np.linalg.inv(design.T @ design / 0.3**2 + prior)
    return covariance @ (design.T @ Y / 0.3**2 + prior @ prior_mean), covariance
