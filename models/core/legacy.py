"""The earlier hooks on the new interfaces, until every paper has moved over."""

import pytensor.tensor as pt

from .interfaces import Observations, Reporting, Search, Storage
from .likelihood import OBSERVED, MarginalNormal, MarginalNormalRV, observed_values
from .model import CalibrationModel as Base
from .parameters import Declaration


class _Search(Search):
    default_method = property(lambda s: s.data._default_method)
    random_starts = property(lambda s: s.data._random_starts)
    smooth_gradient = property(lambda s: not s.data._kinked)
    coarser = property(lambda s: s.data._coarser())

    def starts(self):
        return self.data._starts()

    def relabelled(self, draw):
        return self.data._relabelled(draw)


class _Observations(Observations):
    affordable_draws = property(lambda s: s.data._checking_draws)

    def table(self):
        return self.data._observation_table()

    def normal(self, draw):
        return self.data._normal(draw)

    def pointwise_log_likelihood(self, draws):
        return self.data._pointwise_log_likelihood(draws)


class _Storage(Storage):
    from_tree = None

    def to_tree(self):
        return self.data._to_tree()


class _Reporting(Reporting):
    title = property(lambda s: s.data._title)

    def settings(self):
        return self.data._settings()

    def figures(self, fit):
        return self.data._figures(fit)

    def findings(self, fit):
        return self.data._findings(fit)


class LegacyRV(MarginalNormalRV):
    def log_density(self, value, *inputs):
        return self.structure[0](value, *inputs)

    def draw(self, rng, *inputs):
        return self.structure[1](rng, *inputs)


class Legacy(MarginalNormal):
    rv_type = LegacyRV


class CalibrationModel(Base):
    _search, _observations, _storage, _reporting = _Search, _Observations, _Storage, _Reporting
    _default_method, _random_starts, _kinked, _checking_draws = "nuts", 8, False, 200
    _calibration_names = property(lambda s: s._parameters.calibration_names)
    _observed_values = property(observed_values)

    def __init__(self, parameters, priors, *, named_sets, coords=None):
        super().__init__(self, Declaration(parameters, named_sets, coords or {}), priors)
        own = self._parameters
        self._layers, self._chosen, self._value = own.layers, own.chosen, own.variables
        self._posterior, self._draws = own.posterior, own.draws
        for name in own.declared:
            own.create(name)

    def _observe(self, values, inputs, log_density, draw):
        Legacy(OBSERVED, (log_density, draw), *map(pt.as_tensor, inputs), observed=values)

    def _findings(self, fit):
        return []

    def _starts(self):
        return []

    def _relabelled(self, draw):
        return draw

    def _coarser(self):
        return None

    def _pointwise_log_likelihood(self, draws):
        return Observations.pointwise_log_likelihood(self._internals.observations, draws)
