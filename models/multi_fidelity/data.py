"""The factory's arguments as records, and their saved form."""

from collections.abc import Callable, Mapping

import xarray as xr

from ..core.interfaces import Storage
from ..core.messages import require_choice
from ..emulation.emulator import Emulator
from ..emulation.surrogate import Surrogate
from ..simulator.likelihood import SimulatorData, records_tree, saved_records
from ..simulator.observed import Observed, read_observed
from ..simulator.parts import Key, naming, split
from ..simulator.readings import FixedReading
from ..simulator.records import DISCREPANCIES, Record


def prepare(
    emulator: Emulator | Mapping[str, Emulator],
    observed: object,
    sd: object,
    covariance: object,
    discrepancy: str,
) -> SimulatorData:
    """Check the arguments of `multi_fidelity_model`."""
    require_choice("discrepancy", discrepancy, DISCREPANCIES)
    emulators: dict[str | None, Emulator] = {}
    for event, candidate in (
        emulator.items() if isinstance(emulator, Mapping) and emulator else [(None, emulator)]
    ):
        if not isinstance(candidate, Emulator):
            raise ValueError(f"emulator is a {type(candidate).__name__}. Make it with tc.emulate.")
        emulators[None if event is None else str(event)] = candidate
    records = []
    for key, surrogate, given, errors in split(emulators, observed, sd=sd, covariance=covariance):
        with naming(key):
            checked = read_observed(given, errors["sd"], surrogate.grid, errors["covariance"])
            records.append(_record(key, surrogate, checked, discrepancy))
    return SimulatorData(records, discrepancy)


def _record(key: Key, surrogate: Surrogate, observed: Observed, discrepancy: str) -> Record:
    reading = FixedReading(surrogate, observed.points, len(observed.values))
    return Record(key, surrogate, observed, reading, discrepancy)


class MultiFidelityStorage(Storage[SimulatorData]):
    def to_tree(self) -> xr.DataTree:
        def node(record: Record) -> xr.DataTree:
            observed = xr.DataTree(record.observed.to_dataset())
            return xr.DataTree(None, {"emulator": record.surrogate.to_tree(), "observed": observed})

        return records_tree(self.data, list(map(node, self.data.records)))

    @staticmethod
    def from_tree(tree: xr.DataTree, forward: Callable[..., object] | None) -> SimulatorData:
        records = []
        for key, node, discrepancy in saved_records(tree):
            observed = Observed.from_dataset(node.children["observed"].to_dataset())
            surrogate = Surrogate.from_tree(node.children["emulator"])
            records.append(_record(key, surrogate, observed, discrepancy))
        return SimulatorData(records, discrepancy)
