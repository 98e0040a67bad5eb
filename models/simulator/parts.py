"""Pair emulators with observations: one part for each variable of each event."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from ..emulation.emulator import Emulator, surrogates_of
from ..emulation.ensembles import Ensemble
from ..emulation.surrogate import Surrogate
from ..priors.parameters import unknown_name

EVENT, VARIABLE = "event", "variable"


class Key(NamedTuple):
    """The event and the variable of a record. Either is None if the user has named none."""

    event: str | None = None
    variable: str | None = None

    def __str__(self) -> str:
        return ", ".join(name for name in self if name is not None)


class Part(NamedTuple):
    key: Key
    surrogate: Surrogate
    observed: object
    options: dict[str, Any]


def split(
    emulators: Mapping[str | None, Emulator],
    observed: object,
    several: bool = False,
    **options: object,
) -> list[Part]:
    """Split the observations into a part for each variable of each event.

    ``emulators`` are by event, or under None if one serves all. An option may be a dict too. A
    column ``event`` is like any other, unless a dict or ``several`` says that there are events.
    """
    first = surrogates_of(next(iter(emulators.values())))
    several = several or None not in emulators
    events = (
        by_event(observed, first) if several or _is_by_event(observed, first) else {None: observed}
    )
    if several and None in events:
        raise ValueError(
            "The runs are of several events. Give observed as a dict by event, or as a table "
            f"with the column {EVENT!r}."
        )
    parts = []
    for event, record in events.items():
        if event not in emulators and None not in emulators:
            raise ValueError(f"In observed: {unknown_name(EVENT, event, list(emulators))}")
        surrogates = surrogates_of(emulators.get(event) or emulators[None])
        for variable, values in _by_variable(record, surrogates).items():
            key, surrogate = Key(event, variable), surrogates[variable]
            part_options = {
                name: _pick(name, _pick(name, x, event, events, surrogates), variable, surrogates)
                for name, x in options.items()
            }
            parts.append(Part(key, _of_event(surrogate, event), values, part_options))
    return parts


def by_event(table: object, variables: Collection[str | None] = ()) -> dict[str | None, object]:
    """Split observations or points by event.

    They may be a dict by event, or have a column or coordinate ``event``. Anything else is returned
    under None.
    """
    if _is_by_event(table, variables):
        return {str(event): record for event, record in table.items()}
    if isinstance(table, dict) and table and set(table) <= set(variables):
        by_variable = {name: by_event(values) for name, values in table.items()}
        if not any(None in groups for groups in by_variable.values()):
            events = dict.fromkeys(event for groups in by_variable.values() for event in groups)
            return {
                event: {
                    name: groups[event] for name, groups in by_variable.items() if event in groups
                }
                for event in events
            }
    return _by_label(table, EVENT) or {None: table}


def _is_by_event(table: object, variables: Collection[str | None]) -> TypeGuard[dict]:
    """Tell a dict of events' records from a dict of one record's columns, variables or outputs."""
    if not isinstance(table, dict) or not table or {"value", *variables} & set(table):
        return False
    return all(
        isinstance(x, pd.DataFrame | Mapping) or getattr(x, "dims", ()) for x in table.values()
    )


@contextmanager
def naming(key: Key) -> Iterator[None]:
    """Prefix a ValueError's message with the event and variable that it is about."""
    try:
        yield
    except ValueError as error:
        if str(key):
            raise ValueError(f"For {key}: {error}") from None
        raise


def _by_label(table: object, name: str) -> dict[str | None, object]:
    if isinstance(table, pd.DataFrame) and name in table.index.names:
        table = table.reset_index(name)
    if isinstance(table, pd.DataFrame) and name in table:
        if table[name].isna().any():
            raise ValueError(f"Some observations have no {name}. Give each one, or drop them.")
        groups = table.groupby(name, sort=False, observed=True)
        return {str(label): rows.drop(columns=name) for label, rows in groups}
    names = table.variables if isinstance(table, xr.Dataset) else getattr(table, "coords", ())
    if not isinstance(table, xr.Dataset | xr.DataArray) or name not in names:
        return {}
    labels = table[name].values
    if name in table.dims:
        return {str(label): table.isel({name: i}, drop=True) for i, label in enumerate(labels)}
    dims, rest = table[name].dims, table.drop_vars(name)
    return {str(x): rest.isel(dict.fromkeys(dims, labels == x)) for x in pd.unique(labels.ravel())}


def _by_variable(observed: object, names: Collection[str | None]) -> dict[str | None, object]:
    """Split observations by variable, in the emulator's order, leaving out unobserved ones."""
    if None in names:
        return {None: observed}
    groups = _by_label(observed, VARIABLE)
    if isinstance(observed, Mapping) and not isinstance(observed, xr.Dataset):
        groups = dict(observed)
    elif not groups and isinstance(observed, pd.DataFrame | xr.Dataset):
        present = [name for name in names if name in observed]
        groups = {name: _column(observed, str(name), present) for name in present}
    for name in set(groups) - set(names):
        raise ValueError(f"In observed: {unknown_name(VARIABLE, name, list(names))}")
    if not groups:
        raise ValueError(
            f"The emulator has the variables {list(names)}. Give observed as a dict or a Dataset "
            f"with those names, or as a table with a column for each, or a column {VARIABLE!r}."
        )
    return {name: groups[name] for name in names if name in groups}


def _column(table: pd.DataFrame | xr.Dataset, name: str, present: list[str | None]) -> object:
    """Select one variable as ``value``, and any NAME_sd as ``sd``."""
    if "sd" in table and len(present) > 1:
        raise ValueError(f"The variables cannot share one sd. Name each one's like '{name}_sd'.")
    roles = {old: new for old, new in {name: "value", f"{name}_sd": "sd"}.items() if old in table}
    if isinstance(table, pd.DataFrame):
        return table.rename(columns=roles)
    return table.drop_vars([other for other in present if other != name]).rename(roles)


def _pick(
    option: str,
    given: object,
    label: str | None,
    labels: Collection[str | None],
    inner: Collection[str | None] = (),
) -> object:
    """Return this label's entry of an option that is a dict.

    Any other value applies to all labels, as does a dict by ``inner`` labels.
    """
    if label is None or not isinstance(given, Mapping) or set(given) <= set(inner):
        return given
    for name in set(map(str, given)) - set(labels):
        raise ValueError(f"In {option}: {unknown_name('entry', name, list(labels))}")
    return {str(name): entry for name, entry in given.items()}.get(label)


def _of_event(surrogate: Surrogate, event: str | None) -> Surrogate:
    """Slice one event from a surrogate whose output has that dimension; leave others whole."""
    grid = surrogate.grid
    if event is None or EVENT not in grid.template.dims:
        return surrogate
    labels = grid.template[EVENT].values.astype(str).tolist()
    if event not in labels:
        raise ValueError(f"In observed: {unknown_name(EVENT, event, labels)}")
    label = grid.template[EVENT].values[labels.index(event)]
    in_event = grid.columns()[EVENT][: grid.valid.shape[1]] == label
    by_place = ("scale", "mean", "patterns", "left_out", "left_out_in_runs", "left_out_by_time")
    levels = [
        replace(level, **{name: getattr(level, name)[..., in_event] for name in by_place})
        for level in surrogate.levels
    ]
    runs = [
        Ensemble(x.inputs, x.outputs.sel({EVENT: label}, drop=True)) for x in surrogate.ensembles
    ]
    settings = grid.time, surrogate.transform, surrogate.extrapolate
    return Surrogate(runs, levels, surrogate.link, *settings)


def pooled(values: Sequence[tuple[object, float]]) -> dict[Any, float]:
    """Return, for each label, the root mean square of its values."""
    return {
        label: float(np.sqrt(np.mean([value**2 for key, value in values if key == label])))
        for label, _ in values
    }
