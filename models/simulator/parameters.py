"""The parameters that both models have: the inputs, the noise and the discrepancy."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..core.parameters import Declaration, Parameters
from ..core.types import Draw
from ..emulation.inputs import InputSpace
from ..priors.parameters import Parameter
from ..priors.simulator import discrepancy_shapes, discrepancy_sizes, even_odds
from ..priors.specs import Spec
from .likelihood import SimulatorData
from .parts import EVENT, pooled
from .records import Record

AXIS = "discrepancy_axis"
_VARIABLE = "output_variable"  # ArviZ already has a dimension "variable".
NAMES = ("noise_sd", "discrepancy_sd", "discrepancy_range", "discrepancy_tilt")

# Priors by the name of their set, and then of their parameter.
type Sets = Mapping[str, Mapping[str, Spec]]


def input_space(data: SimulatorData) -> InputSpace:
    """Return the input space, cut to the range that all the events' runs share."""
    first, *others = (record.surrogate.inputs for record in data.records)
    bounds = dict(first.bounds)
    for other in others:
        labels = [
            {n: set(categories) for n, categories in x.categories.items()} for x in (first, other)
        ]
        if set(other.names) != set(first.names) or labels[0] != labels[1]:
            raise ValueError(
                f"One event's runs have the inputs {first.column_names()}, and another's "
                f"{other.column_names()}. Give every event the same inputs."
            )
        for name, (low, high) in other.bounds.items():
            bounds[name] = max(bounds[name][0], low), min(bounds[name][1], high)
            if bounds[name][0] > bounds[name][1]:
                raise ValueError(f"The events' runs share no value of {name!r}. Add some that do.")
    return replace(first, bounds=bounds)


def declare(
    data: SimulatorData,
    by_variable: Mapping[str | None, Sets],
    model_parameters: Sequence[Parameter] = (),
    common: Sets | None = None,
    coords: Mapping[str, Sequence[Hashable]] | None = None,
    taken: Sequence[str] = (),
) -> Declaration:
    """Declare the inputs, the noise and the discrepancy, along with ``model_parameters``.

    The priors of those are in ``by_variable`` or ``common``, and the priors of ``noise_sd`` must be
    in ``by_variable``. No input may have a name that is ``taken``.
    """
    has_known_errors = any(record.sd.any() for record in data.records)
    meaning = "noise beyond the known errors" if has_known_errors else "noise of the observations"
    declared = [*model_parameters, Parameter("noise_sd", meaning, units_of(data), positive=True)]
    declared.sort(key=lambda x: x.name not in next(iter(by_variable.values()))["default"])
    discrepancy_parameters, sizes, shapes = _declare_discrepancy(data)
    declared += discrepancy_parameters
    tables = {name: _merged([sets, sizes.get(name, {})]) for name, sets in by_variable.items()}
    sets = _merged([common or {}, shapes, tables.get(None) or _by_label(tables)])

    labels: dict[str, Sequence[Hashable]]
    labels = {AXIS: discrepancy_axes(data), _VARIABLE: data.variables, EVENT: data.events}
    coords = {**(coords or {}), **{dim: x for dim, x in labels.items() if x and None not in x}}
    per_variable = next(iter(tables.values()))["default"] if _VARIABLE in coords else {}
    defaults = sets.pop("default")
    declared = [
        replace(
            x, default=defaults[x.name], dims=(_VARIABLE,) if x.name in per_variable else x.dims
        )
        for x in declared
    ]
    inputs = _declare_inputs(input_space(data), [*taken, *(x.name for x in declared), *coords])
    return Declaration([*inputs, *declared], sets, coords)


def _declare_discrepancy(
    data: SimulatorData,
) -> tuple[list[Parameter], dict[str | None, Sets], Sets]:
    """Return the discrepancy's parameters, its sd's priors by variable, and its other priors."""
    discrepancies = [(x.key.variable, x.discrepancy) for x in data.records if x.discrepancy]
    if not discrepancies:
        return [], {}, {}
    spreads = pooled([(variable, discrepancy.spread) for variable, discrepancy in discrepancies])
    by_axis = [
        zip(discrepancy.axes, discrepancy.extent, strict=True) for _, discrepancy in discrepancies
    ]
    extents = pooled([pair for pairs in by_axis for pair in pairs])
    sd_meaning = "size of the simulator's error"
    declared = [Parameter("discrepancy_sd", sd_meaning, units_of(data), positive=True)]
    if extents:
        range_meaning = f"range of that error along {', '.join(extents)}"
        declared += [
            Parameter("discrepancy_range", range_meaning, dims=(AXIS,), positive=True),
            Parameter("discrepancy_tilt", "its log growth across the observations", dims=(AXIS,)),
        ]
    sizes: dict[str | None, Sets]
    sizes = {variable: discrepancy_sizes(spread) for variable, spread in spreads.items()}
    return declared, sizes, discrepancy_shapes(np.array([*extents.values()]))


def _declare_inputs(space: InputSpace, taken: Sequence[str]) -> list[Parameter]:
    priors = space.priors()
    meaning = "input of the simulator"
    inputs = []
    for name in space.names:
        if name in taken or not name.strip() or "/" in name or "::" in name:
            raise ValueError(f"The input's name {name!r} is taken or unusable. Rename that column.")
        if labels := space.categories.get(name):
            listing = ", ".join(f"{code} for {label}" for code, label in enumerate(labels))
            prior = even_odds(len(labels))
            inputs.append(Parameter(name, f"{meaning}: {listing}", default=prior, labels=labels))
        else:
            inputs.append(Parameter(name, meaning, default=priors[name], calibration=True))
    return inputs


def units_of(data: SimulatorData) -> str:
    return ", ".join(dict.fromkeys(filter(None, (record.units for record in data.records))))


def discrepancy_axes(data: SimulatorData) -> list[str]:
    by_record = (record.discrepancy.axes for record in data.records if record.discrepancy)
    return list(dict.fromkeys(axis for axes in by_record for axis in axes))


def create_inputs(record: Record, parameters: Parameters) -> TensorVariable:
    """Create the inputs θ, encoded as the columns of this record's emulator."""
    columns = []
    for name, label in record.surrogate.inputs.columns:
        value = parameters.create(name)
        code = None if label is None else parameters.declared[name].labels.index(label)
        columns.append((value if code is None else pt.eq(value, code)).astype("float64"))
    return pt.stack(columns)


def labelled_inputs(parameters: Parameters, draws: list[Draw]) -> list[dict[str, object]]:
    """Return the draws with a label in place of each categorical input's code."""
    categories = {name: x.labels for name, x in parameters.declared.items() if x.labels}
    return [
        {**draw, **{n: labels[int(draw[n])] for n, labels in categories.items()}} for draw in draws
    ]


def create_for_record(
    data: SimulatorData, record: Record, parameters: Parameters, name: str
) -> TensorVariable:
    """Create a parameter that has a value for each variable, and return this record's."""
    values, variable = parameters.create(name), record.key.variable
    return values if variable is None else values[data.variables.index(variable)]


def create_errors(
    data: SimulatorData, record: Record, parameters: Parameters
) -> tuple[TensorVariable, TensorVariable, TensorVariable, TensorVariable]:
    """Create a record's parameters in `NAMES`, with unread placeholders for any that it lacks."""
    noise_sd = create_for_record(data, record, parameters, "noise_sd")
    sd, ranges, tilts = pt.zeros(()), pt.ones(0), pt.ones(0)
    if record.discrepancy:
        sd = create_for_record(data, record, parameters, "discrepancy_sd")
    if record.discrepancy and record.discrepancy.axes:
        ranges, tilts = map(parameters.create, ("discrepancy_range", "discrepancy_tilt"))
        all_axes = discrepancy_axes(data)
        if record.discrepancy.axes != all_axes:
            indices = [all_axes.index(axis) for axis in record.discrepancy.axes]
            ranges, tilts = ranges[indices], tilts[indices]
    return noise_sd, sd, ranges, tilts


def fixed_at_zero(data: SimulatorData, record: Record, parameters: Parameters, name: str) -> bool:
    spec = parameters.chosen[name].spec
    if isinstance(spec, Mapping):
        spec = spec[record.key.variable]
    elif isinstance(spec, np.ndarray) and spec.size > 1:
        spec = spec[data.variables.index(record.key.variable), ...]
    return isinstance(spec, np.ndarray) and not spec.any()


def check_priors(data: SimulatorData, parameters: Parameters) -> None:
    """Refuse observations without any noise, and warn of priors that leave the design."""
    for record in data.records:
        if fixed_at_zero(data, record, parameters, "noise_sd") and not record.sd.any():
            raise ValueError(
                "noise_sd is fixed at 0. Give it a positive value, or give the observations an sd."
            )
    if "discrepancy_range" in parameters and not np.all(
        parameters.fixed_values().get("discrepancy_range", 1)
    ):
        raise ValueError("discrepancy_range is fixed at 0. Give it a positive value.")
    for record in {record.key.event: record for record in data.records}.values():
        record.surrogate.require_near_priors(parameters)


def _merged(tables: Sequence[Sets]) -> dict[str, dict[str, Spec]]:
    names = dict.fromkeys(name for table in tables for name in table)
    return {n: {k: v for table in tables for k, v in table.get(n, {}).items()} for n in names}


def _by_label(tables: Mapping[str | None, Sets]) -> Sets:
    """Combine the variables' priors of each parameter into one prior, keyed by variable."""
    return {
        name: {key: {label: sets[name][key] for label, sets in tables.items()} for key in priors}
        for name, priors in next(iter(tables.values())).items()
    }
