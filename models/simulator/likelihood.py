"""All of a model's records as one observed vector: in PyMC, at a draw, and in a saved file."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import batched

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from ..core.graphs import GraphFunction, graph_function
from ..core.interfaces import Observations
from ..core.likelihood import OBSERVED, IndependentNormals, MarginalNormalRV
from ..core.types import Draw, Tensor
from .parts import Key
from .readings import State
from .records import Record


@dataclass
class SimulatorData:
    """The records and the kind of discrepancy, shared by models that differ only in priors."""

    records: list[Record]
    discrepancy: str

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([record.values for record in self.records])

    @property
    def starts(self) -> np.ndarray:
        """The offset of each record in `values`, followed by the end of the last."""
        return np.cumsum([0, *(len(record.values) for record in self.records)])

    @property
    def events(self) -> list[str | None]:
        return list(dict.fromkeys(record.key.event for record in self.records))

    @property
    def variables(self) -> list[str | None]:
        return list(dict.fromkeys(record.key.variable for record in self.records))


def flat(states: Sequence[State]) -> list[Tensor]:
    """Flatten the states into the observed variable's inputs."""
    return [field for state in states for field in state]


def _states(inputs: Sequence[Tensor]) -> list[State]:
    return [State(*fields) for fields in batched(inputs, len(State._fields))]


class SimulatorNormalRV(MarginalNormalRV[SimulatorData]):
    """The joint normal of all the records, whose inputs are a flattened `State` for each."""

    def log_density(self, value: TensorVariable, /, *inputs: TensorVariable) -> TensorVariable:
        data = self.structure
        pieces = zip(data.records, _states(inputs), data.starts, data.starts[1:], strict=False)
        return pt.add(
            *(record.log_density(value[lo:hi], state) for record, state, lo, hi in pieces)
        )

    def draw(self, rng: np.random.Generator, /, *inputs: np.ndarray) -> np.ndarray:
        pieces = zip(self.structure.records, _states(inputs), strict=True)
        return np.concatenate([record.draw(state, rng) for record, state in pieces])


class SimulatorObservations[Data: SimulatorData](Observations[Data]):
    def table(self) -> pd.DataFrame:
        tables = []
        for record in self.data.records:
            table = record.reading.table()
            table.insert(0, "value", record.observed.values)
            prefix = f"{record.key}: " if str(record.key) else ""
            tables.append(table.assign(source=prefix + table["source"]))
        return pd.concat(tables, ignore_index=True).fillna(0.0)

    def normal(self, draw: Draw) -> IndependentNormals:
        pieces = zip(self.data.records, self.states(draw), self.data.starts, strict=False)
        return IndependentNormals(
            [(record.at(state), lo + record.reading.order) for record, state, lo in pieces]
        )

    def states(self, draw: Draw) -> list[State]:
        """Return each record's state at a draw: the inputs of the model's observed variable."""
        free = self.parameters.model.free_RVs
        values = (np.array(draw[rv.name], rv.dtype) for rv in free)
        return _states([np.array(value, float, order="C") for value in self._inputs(*values)])

    def states_by_record(self, fit: xr.DataTree, draws: int) -> list[list[State]]:
        """Return, for each record, its states at some posterior draws."""
        by_draw = map(self.states, self.parameters.draws(fit, draws))
        return [list(states) for states in zip(*by_draw, strict=True)]

    @cached_property
    def _inputs(self) -> GraphFunction:
        model = self.parameters.model
        return graph_function(model.free_RVs, model[OBSERVED].owner.inputs[2:], traced=True)


def records_tree(data: SimulatorData, nodes: list[xr.DataTree]) -> xr.DataTree:
    """Store the records' nodes by number, since NetCDF may not allow a user's names."""
    attrs = {"records": json.dumps([x.key for x in data.records]), "discrepancy": data.discrepancy}
    children = {f"record_{index}": node for index, node in enumerate(nodes)}
    return xr.DataTree(xr.Dataset(attrs=attrs), children)


def saved_records(tree: xr.DataTree) -> Iterator[tuple[Key, xr.DataTree, str]]:
    """Yield each record's key, node and kind of discrepancy from a `records_tree`."""
    for index, key in enumerate(json.loads(tree.attrs["records"])):
        yield Key(*key), tree.children[f"record_{index}"], tree.attrs["discrepancy"]
