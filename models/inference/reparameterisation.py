"""Coordinates for variables that the data see only with an error added.

The data fix x + σ·u, where u is a standard normal and σ is uncertain. In x and u that is a narrow
ridge whose slope changes with σ, and no mass matrix suits it. So the sampler moves the sum and u.
This shear has a Jacobian of one, and leaves the posterior as it is.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy import stats

from ..core.interfaces import HiddenError
from ..core.model import CalibrationModel, internals
from ..priors.specs import prior_draws

_PRIOR_DRAWS = 200  # a spread to about 8%; its error costs efficiency alone


def unconstrained(model: pm.Model, rv: TensorVariable) -> TensorVariable:
    """Return a variable as PyMC's samplers see it."""
    transform = model.rvs_to_transforms[rv]
    return rv if transform is None else transform.forward(rv, *rv.owner.inputs)


def shears(model: pm.Model) -> dict[TensorVariable, TensorVariable]:
    """Return what to add to some variables' unconstrained values, as a function of the others."""
    hinted = internals(model).search.hidden_errors() if isinstance(model, CalibrationModel) else {}
    errors = {rv: hinted[rv.name] for rv in model.free_RVs if rv.name in hinted}
    # An error that depends on what it shifts would change the Jacobian.
    sizes = [x for error in errors.values() for x in (error.sd, error.standardised)]
    if not errors or not errors.keys().isdisjoint(ancestors(sizes)):
        return {}
    return {rv: _shear(model, rv, error) for rv, error in errors.items()}


def _shear(model: pm.Model, rv: TensorVariable, error: HiddenError) -> TensorVariable:
    """Scale the error by the transform's typical slope, and shrink it if the prior is narrower."""
    natural = pt.log(abs(rv)) if error.logarithmic else rv
    if (draws := prior_draws([natural, unconstrained(model, rv)], _PRIOR_DRAWS)) is None:
        return pt.zeros(())
    spread, unconstrained_spread = (np.asarray(stats.iqr(x, 0, scale="normal")) for x in draws)
    ratio = error.sd / spread
    return unconstrained_spread * ratio / (1 + ratio**2) * error.standardised
