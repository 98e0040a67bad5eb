"""The simulator's inputs and the errors: their priors, and how to search for them."""

import numpy as np

from ..core.interfaces import Search
from ..core.parameters import Declaration
from ..priors.multi_fidelity import named_sets
from ..simulator import parameters as shared
from ..simulator.likelihood import SimulatorData
from ..simulator.parts import pooled
from ..simulator.records import Record
from .predict import projection_of


def declare(data: SimulatorData) -> Declaration:
    misfits = pooled([(record.key.variable, _misfit(record)) for record in data.records])
    by_variable = {}
    for variable, misfit in misfits.items():
        records = [record for record in data.records if record.key.variable == variable]
        spread = np.concatenate([record.values for record in records]).std()
        errors_known = all(record.sd.any() for record in records)
        by_variable[variable] = named_sets(misfit or 1.0, spread, errors_known)
    # Every set keeps the inputs within the design, since an emulator knows nothing beyond it.
    inputs = dict.fromkeys(("paper", "wide"), shared.input_space(data).priors())
    return shared.declare(data, by_variable, common=inputs)


def _misfit(record: Record) -> float:
    """Return the weighted RMS difference between the observations and up to 50 emulated runs."""
    runs = record.surrogate.levels[-1].loadings.sample.inputs[:50]
    simulated = projection_of(record).predict(runs)[0]
    return np.sqrt(np.mean(record.observed.weight * (simulated - record.values) ** 2))


class MultiFidelitySearch(Search[SimulatorData]):
    random_starts = 16  # The emulator's variance dips at each run, which makes for several modes.
