"""The simulator's inputs and the noise: their priors, and how to search for them."""

from ..core.interfaces import Search
from ..core.parameters import Declaration, Parameters
from ..priors.multi_fidelity import named_sets
from ..priors.parameters import Parameter
from .data import MultiFidelityData


def declare(data: MultiFidelityData) -> Declaration:
    names, bounds, known = data.surrogate.names, data.surrogate.bounds, bool(data.observed.sd.any())
    sets = named_sets(names, bounds, data.misfit or 1.0, data.observed.values.std(), known)
    default = sets["default"]
    inputs = [
        Parameter(name, "input of the simulator", default=default[name], calibration=True)
        for name in names
    ]
    meaning = "noise beyond the known errors" if known else "noise of the observations"
    units = data.surrogate.grid.attrs.get("units", "")
    noise = Parameter("noise_sd", meaning, units, default["noise_sd"], positive=True)
    return Declaration([*inputs, noise], sets)


def check_priors(data: MultiFidelityData, parameters: Parameters) -> None:
    """Refuse observations without any noise, and warn of priors that leave the design."""
    if parameters.fixed("noise_sd") == 0 and not data.observed.sd.any():
        raise ValueError("noise_sd is fixed at 0. Give it a positive value, or give sd.")
    data.surrogate.warn_of_priors(parameters)


class MultiFidelitySearch(Search[MultiFidelityData]):
    random_starts = 16  # The emulator's variance dips at each run, which makes for several modes.
