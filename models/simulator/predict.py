"""Reality, the simulator and the discrepancy at any points, over a posterior's draws."""

from collections.abc import Iterator, Sequence
from itertools import batched

import numpy as np
import xarray as xr

from ..core.parallel import parallel_map
from ..emulation.emulator import joined
from ..priors.parameters import unknown_name
from .parts import EVENT, Key, by_event
from .readings import Reading, State
from .records import Record

_BATCH = 16  # draws whose fields are held at once
_NAMES = ("mean", "sd", "simulated", "simulated_sd", "discrepancy", "discrepancy_sd")


def moments(record: Record, states: Sequence[State], reading: Reading) -> dict[str, np.ndarray]:
    """Each part's mean and sd on the emulator's scale, in the order of the reading's points."""
    others = record.others(reading, known=False)

    def parts(state: State) -> np.ndarray:
        return np.reshape([*record.at(state).parts(reading, others)], (-1, 2, len(reading.order)))

    origin = parts(states[0])[:, 0]  # so that the squares do not cancel

    def powers(state: State) -> np.ndarray:
        mean, variance = parts(state).swapaxes(0, 1)
        return np.array([mean - origin, (mean - origin) ** 2 + variance])

    total = sum(np.sum(parallel_map(powers, each), axis=0) for each in batched(states, _BATCH))
    shift, squares = np.divide(total, len(states))
    sd = np.sqrt(np.maximum(squares - shift**2, 0))
    rows = np.stack([origin + shift, sd], axis=1).reshape(-1, len(reading.order))
    return dict(zip(_NAMES, rows[:, np.argsort(reading.order)], strict=False))


def in_units(record: Record, fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """`moments` in the user's units. Under a transform, with the ends of a 95% interval."""
    if not (transform := record.surrogate.transform):
        return fields
    mean, sd = fields["mean"], fields["sd"]
    result = dict(zip(_NAMES, transform.moments(mean, sd), strict=False))
    result["lower"], result["upper"] = (transform.inverse(mean + z * sd) for z in (-1.96, 1.96))
    if record.discrepancy:
        simulated = transform.moments(fields["simulated"], fields["simulated_sd"])
        own_sd = fields["discrepancy_sd"] / transform.slope(transform.inverse(mean))
        result |= zip(_NAMES[2:], [*simulated, result["mean"] - simulated[0], own_sd], strict=True)
    return result


def points_of[R: Record](
    records: Sequence[R], histories: list[list[State]], points: object
) -> Iterator[tuple[R, list[State], object]]:
    """Each record with its points. Those that name their events are for those events alone."""
    known = list(dict.fromkeys(record.key.event for record in records))
    events: dict[str | None, object] = {None: points} if None in known else by_event(points)
    for event in set(events) - {None, *known}:
        raise ValueError(f"In points: {unknown_name(EVENT, event, known)}")
    for record, states in zip(records, histories, strict=True):
        if (event := None if None in events else record.key.event) in events:
            yield record, states, events[event]


def gathered(results: dict[Key, xr.Dataset]) -> xr.Dataset | dict[str, xr.Dataset]:
    """The variables in one dataset, and the events in a dict, if there are any."""
    events = dict.fromkeys(key.event for key in results)
    each = [joined({k.variable: v for k, v in results.items() if k.event == e}) for e in events]
    return each[0] if None in events else dict(zip(map(str, events), each, strict=True))
