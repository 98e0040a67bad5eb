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
    """What models that differ only in their priors share."""

    records: list[Record]
    discrepancy: str

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([record.values for record in self.records])

    @property
    def starts(self) -> np.ndarray:
        """Where each record begins among the `values`, and where the last ends."""
        return np.cumsum([0, *(len(record.values) for record in self.records)])

    @property
    def events(self) -> list[str | None]:
        return list(dict.fromkeys(record.key.event for record in self.records))

    @property
    def variables(self) -> list[str | None]:
        return list(dict.fromkeys(record.key.variable for record in self.records))


def flat(states: Sequence[State]) -> list[Tensor]:
    """The observed variable's inputs."""
    return [each for state in states for each in state]


def _states(inputs: Sequence[Tensor]) -> list[State]:
    return [State(*own) for own in batched(inputs, len(State._fields))]


class SimulatorNormalRV(MarginalNormalRV[SimulatorData]):
    """Its inputs are a `State` for each record."""

    def log_density(self, value: TensorVariable, /, *inputs: TensorVariable) -> TensorVariable:
        data = self.structure
        pieces = zip(data.records, _states(inputs), data.starts, data.starts[1:], strict=False)
        return pt.add(*(own.log_density(value[lo:hi], state) for own, state, lo, hi in pieces))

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
        return IndependentNormals([(x.at(state), lo + x.reading.order) for x, state, lo in pieces])

    def states(self, draw: Draw) -> list[State]:
        """The inputs that the model gives its observed variable."""
        free = self.parameters.model.free_RVs
        values = (np.array(draw[rv.name], rv.dtype) for rv in free)
        return _states([np.array(each, float, order="C") for each in self._inputs(*values)])

    def histories(self, fit: xr.DataTree, draws: int) -> list[list[State]]:
        """Each record's states at some draws."""
        each = map(self.states, self.parameters.draws(fit, draws))
        return [list(states) for states in zip(*each, strict=True)]

    @cached_property
    def _inputs(self) -> GraphFunction:
        model = self.parameters.model
        return graph_function(model.free_RVs, model[OBSERVED].owner.inputs[2:])


def records_tree(data: SimulatorData, nodes: list[xr.DataTree]) -> xr.DataTree:
    """Each record's node under its number, since a user's name may be none that NetCDF allows."""
    attrs = {"records": json.dumps([x.key for x in data.records]), "discrepancy": data.discrepancy}
    children = {f"record_{index}": node for index, node in enumerate(nodes)}
    return xr.DataTree(xr.Dataset(attrs=attrs), children)


def saved_records(tree: xr.DataTree) -> Iterator[tuple[Key, xr.DataTree, str]]:
    """Undo `records_tree`, with the discrepancy."""
    for index, key in enumerate(json.loads(tree.attrs["records"])):
        yield Key(*key), tree.children[f"record_{index}"], tree.attrs["discrepancy"]
