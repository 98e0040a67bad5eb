"""Reality, the simulator and the discrepancy at any points, over a posterior's draws."""

from collections.abc import Iterator, Sequence
from itertools import batched

import numpy as np
import xarray as xr

from ..core.parallel import parallel_map
from ..emulation.emulator import merge_variables
from ..priors.parameters import unknown_name
from .parts import EVENT, Key, by_event
from .readings import Reading, State
from .records import Record

_BATCH = 16  # draws whose fields are held at once
_NAMES = ("mean", "sd", "simulated", "simulated_sd", "discrepancy", "discrepancy_sd")


def moments(record: Record, states: Sequence[State], reading: Reading) -> dict[str, np.ndarray]:
    """Return the posterior mean and sd of reality and, with a discrepancy, of its two parts.

    They are on the emulator's scale, in the order in which the reading's points were given.
    """
    extra = record.extra_columns(reading, known_errors=False)

    def at_draw(state: State) -> np.ndarray:
        rows = list(record.at(state).predictive_moments(reading, extra))
        return np.reshape(rows, (-1, 2, len(reading.order)))

    origin = at_draw(states[0])[:, 0]  # so that the squares do not cancel

    def raw_moments(state: State) -> np.ndarray:
        mean, variance = at_draw(state).swapaxes(0, 1)
        return np.array([mean - origin, (mean - origin) ** 2 + variance])

    total = sum(
        np.sum(parallel_map(raw_moments, batch), axis=0) for batch in batched(states, _BATCH)
    )
    shift, squares = np.divide(total, len(states))
    sd = np.sqrt(np.maximum(squares - shift**2, 0))
    rows = np.stack([origin + shift, sd], axis=1).reshape(-1, len(reading.order))
    return dict(zip(_NAMES, rows[:, np.argsort(reading.order)], strict=False))


def in_units(record: Record, fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Convert `moments` to the user's units, adding a 95% interval if there is a transform."""
    if not (transform := record.surrogate.transform):
        return fields
    mean, sd = fields["mean"], fields["sd"]
    result = dict(zip(_NAMES, transform.moments(mean, sd), strict=False))
    result["lower"], result["upper"] = (transform.inverse(mean + z * sd) for z in (-1.96, 1.96))
    if record.discrepancy:
        simulated = transform.moments(fields["simulated"], fields["simulated_sd"])
        discrepancy_sd = fields["discrepancy_sd"] / transform.slope(transform.inverse(mean))
        parts = [*simulated, result["mean"] - simulated[0], discrepancy_sd]
        result |= zip(_NAMES[2:], parts, strict=True)
    return result


def points_of[R: Record](
    records: Sequence[R], states_by_record: list[list[State]], points: object
) -> Iterator[tuple[R, list[State], object]]:
    """Yield each record with its states and points. Points that name an event serve it alone."""
    fitted_events = list(dict.fromkeys(record.key.event for record in records))
    events: dict[str | None, object] = {None: points} if None in fitted_events else by_event(points)
    for event in set(events) - {None, *fitted_events}:
        raise ValueError(f"In points: {unknown_name(EVENT, event, fitted_events)}")
    for record, states in zip(records, states_by_record, strict=True):
        if (event := None if None in events else record.key.event) in events:
            yield record, states, events[event]


def merge_records(results: dict[Key, xr.Dataset]) -> xr.Dataset | dict[str, xr.Dataset]:
    """Merge the variables into one dataset, or into a dict of datasets if there are events."""
    events = dict.fromkeys(key.event for key in results)
    datasets = [
        merge_variables(
            {key.variable: result for key, result in results.items() if key.event == event}
        )
        for event in events
    ]
    return datasets[0] if None in events else dict(zip(map(str, events), datasets, strict=True))
