"""Make every ``tc.fit`` rough and quick, so that the manual's code can be run as it stands."""

import functools

import terracal as tc
from terracal.core.model import internals
from terracal.inference import fit as fitting
from terracal.multi_source import least_squares

_ROUGH = {"draws": 25, "chains": 2, "starts": 2, "tune": None, "progressbar": False}


def install(replace=setattr):
    fit = fitting.fit

    @functools.wraps(fit)
    def quick_fit(model, **options):
        if (options.get("method") or internals(model).search.default_method) == "nuts":
            # NUTS's warm-up would outlast the rest of the example, however few its draws.
            options = {"log_likelihood": True} | options | {"method": "laplace"}
        return fit(model, **options | _ROUGH)

    # A mesh of the default resolution would take half a minute a fit.
    replace(tc, "gia_model", functools.partial(tc.gia_model, resolution=8))
    replace(least_squares, "_OPTIMISER_STARTS", 2)
    replace(least_squares, "_STEPS", 10)
    replace(fitting, "_CHECKED_DRAWS", 30)
    replace(tc, "fit", quick_fit)
    replace(fitting, "fit", quick_fit)
