"""Which column of a table of stations holds what, from its header.

A column is taken only if its meaning is plain. A doubt that could give a wrong number is refused,
with the ``columns=`` that settles it.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ...core.messages import warn
from ...prepare.stations import ERRORS_OF
from ..conventions import SD_WORDS, position_role, split_name
from ..tables.table import ColumnRoles, Table

MEASURED = ("rate", "sd", "east", "north", "east_sd", "north_sd")
ROLES = ("name", "lon", "lat", "x", "y", *MEASURED)

_NAME_WORDS = {"name", "station", "site", "id", "code", "sta", "stn", "stat", "event", "marker"}
_RATE_WORDS = {"v", "vel", "velo", "velocity", "rate", "trend", "disp", "displacement", "value"}
_FILLERS = {"standard", "dev", "of", "gps", "gnss", "land", "motion", "observed", "obs", "s", "d"}
_FILLERS |= {"crustal", "ground", "mean", "linear", "estimated", "two", "three"}
# Words that leave a component what it is: its frame, or that it is an offset (VSM's is Italian).
_QUALIFIERS = {"itrf", "igs", "igb", "etrf", "etrs", "nad", "nam", "noam", "eura", "eurasia"}
_QUALIFIERS |= {"offset", "offsets", "coseismic", "spost"}
_DIRECTION_WORDS = {"azimuth", "az", "azi", "azim", "direction", "dir", "bearing"}
_UNRELATED = {"h", "height", "hgt", "elev", "elevation", "alt", "altitude", "z", "speed", "n", "no"}
_UNRELATED |= {"corr", "correlation", "rho", "cor", "cen", "cne", "ren", "rne", "en", "ne", "id"}
_UNRELATED |= {"epoch", "start", "end", "year", "years", "span", "time", "count", *_DIRECTION_WORDS}
_AXES = {
    "east": "e|ew|east|eastward|(?P<xyz>x)",
    "north": "n|ns|north|northward|(?P<xyz>y)",
    "rate": "u|ud|up|upward|vert|vertical|uplift|vlm|(?P<xyz>z)",
}
_PLACES = {"x": "x easting utmx xutm utme utmeast", "y": "y northing utmy yutm utmn utmnorth"}
_SD_PREFIX = "s|e|sd|sig|std|err|sigma|σ"


class _Meaning(NamedTuple):
    role: str
    axis: str = "named"  # or "xyz", which may be Earth-centred; or "none", as in "rate"
    qualified: bool = False


def role_of(name: str) -> str | None:
    meaning = _meaning(name)
    return meaning.role if meaning else None


def find_columns(table: Table, columns: ColumnRoles | None) -> dict[str, int]:
    meanings = _meanings(table)
    found = table.find(columns, {name: m.role for name, m in meanings.items()}.get, ROLES)
    chosen, width = set(filter(None, columns or ())), len(table.columns)
    if "lon" in found and not chosen & {"x", "y"}:
        found = {role: j for role, j in found.items() if role not in ("x", "y")}
    guessed = {
        r: meanings[table.heading(j)]
        for r, j in found.items()
        if table.heading(j) in meanings and r not in chosen
    }
    _check_axes(table, found, guessed)
    if not ("east" in found and "north" in found) and not chosen & {"east", "north"}:
        _drop_lone_horizontals(table, found)
    vague = {r for r, m in guessed.items() if m.axis == "none"}
    if "rate" in vague:
        _check_vertical(table, found)
    for role, error in ERRORS_OF.items():
        if role not in found:
            found.pop(error, None)
    is_only_error = {"sd", "east", "east_sd"} & {*found, *chosen} == {"sd", "east"}
    if (
        is_only_error
        and "sd" in vague & set(found)
        and (name := table.heading(found["sd"])) != "sd"
    ):
        raise ValueError(
            f"{table.file}: {name!r} may be the error of any component. Say of which, as in "
            f"columns={dict.fromkeys(ERRORS_OF.values(), name)} for all three."
        )
    if "name" not in found and "name" not in chosen:
        unused = (j for j in range(width) if j not in found.values() and not table.is_numeric(j))
        if (column := next(unused, None)) is not None:
            found["name"] = column
    place = ("x", "y") if "x" in found else ("lon", "lat")
    table.require_columns(found, (*place, *(() if {"east", "north"} & set(found) else ["rate"])))
    if table.names and not isinstance(columns, list | tuple):
        _name_what_was_left_out(table, found, chosen)
    return found


def _meaning(name: str) -> _Meaning | None:
    words, _ = split_name(name)
    if position := position_role(words):
        return _Meaning(position)
    if (telling := set(words) - _FILLERS) and telling <= _NAME_WORDS:
        return _Meaning("name")
    for role, spellings in _PLACES.items():
        if "".join(words) in spellings.split():
            return _Meaning(role)
    if words in (["z"], ["se"]):  # a height; and the east's error, or any, if there is no east
        return _Meaning("east_sd") if words == ["se"] else None
    is_sd = bool(SD_WORDS.intersection(words)) or (len(words) > 1 and "s" in words)
    qualified = bool(_QUALIFIERS.intersection(words))
    rest = "".join(w for w in words if w not in SD_WORDS | _RATE_WORDS | _FILLERS | _QUALIFIERS)
    rest = rest or "e" * ("se" in words and qualified)
    for role, axis in _AXES.items():
        # Run together, as in ve, dN, sVu, eux and vzerr.
        form = rf"(?P<s>{_SD_PREFIX})??(?:v|vel|u|d)?(?:{axis})(?:vel)?(?P<d>sig|std|err)?"
        if match := re.fullmatch(form, rest):
            role = ERRORS_OF[role] if is_sd or match["s"] or match["d"] else role
            return _Meaning(role, "xyz" if match["xyz"] else "named", qualified)
    if rest == "vstd" or (not rest and is_sd):
        return _Meaning("sd", "none", qualified)
    is_rate = not rest and _RATE_WORDS.intersection(words)
    return _Meaning("rate", "none", qualified) if is_rate else None


def _meanings(table: Table) -> dict[str, _Meaning]:
    """What each name means in the light of the others."""
    meanings = {name: meaning for name in table.names or () if (meaning := _meaning(name))}
    bare = {m.role: n for n, m in meanings.items() if split_name(n)[0] in (["east"], ["north"])}
    if len(bare) == 2 and _are_coordinates(table, meanings, bare):
        for role, place in (("east", "x"), ("north", "y")):
            has_place = _Meaning(place) in meanings.values()
            meanings[bare[role]] = _Meaning("" if has_place else place)
    axes = {meaning.axis for meaning in meanings.values() if meaning.role == "east"}
    if axes == {"named", "xyz"}:
        meanings = {name: meaning for name, meaning in meanings.items() if meaning.axis != "xyz"}

    def vagueness(meaning: _Meaning) -> tuple[bool, bool]:
        return bool(axes) and meaning.axis == "none", meaning.qualified

    return {
        name: meaning
        for name, meaning in meanings.items()
        if all(
            vagueness(meaning) <= vagueness(m) for m in meanings.values() if m.role == meaning.role
        )
    }


def _are_coordinates(table: Table, meanings: dict[str, _Meaning], bare: dict[str, str]) -> bool:
    """Whether the columns "east" and "north" say where the stations are, and not how they move."""
    roles = [meaning.role for meaning in meanings.values()]
    columns = [table.called(name)[0] for name in bare.values()]
    if not all(map(table.is_numeric, columns)):
        return False
    is_far = any((np.abs(table.numbers(j)) > 5e4).all() or table.units(j) == "km" for j in columns)
    return is_far or (roles.count("east") > 1 and not {"lon", "x"} & set(roles))


def _check_axes(table: Table, found: dict[str, int], guessed: dict[str, _Meaning]) -> None:
    """X, Y and Z are east, north and up to a modeller, and Earth-centred to a geodesist."""
    if not all(role in guessed and guessed[role].axis == "xyz" for role in ERRORS_OF):
        return
    names = {role: table.heading(found[role]) for role in MEASURED if role in found}
    is_modellers = "lon" not in found or names["east"].casefold().startswith("u")
    is_said = re.search(r"(?i)ecef|geocentric|earth.cent", " ".join(table.notes))
    if is_said or not is_modellers or _has_earth_centred_places(table):
        raise ValueError(
            f"{table.file}: {', '.join(names[role] for role in ERRORS_OF)} may be Earth-centred, "
            "and such errors cannot be rotated without their correlations. Export east, north and "
            f"up from the solution. If they are those already, pass columns={names}."
        )


def _has_earth_centred_places(table: Table) -> bool:
    last = {j: split_name(name)[0][-1:] for j, name in enumerate(table.names or ())}
    sizes = [
        max(np.nanmax(np.abs(table.numbers(j)), initial=0) for j in at)
        for axis in "xyz"
        if (at := [j for j, word in last.items() if word == [axis] and table.is_numeric(j)])
    ]
    if len(sizes) < 3:
        return False
    # An easting and a northing may reach the Earth's radius too, but then z is a mere height.
    in_km = 6.3e3 < np.linalg.norm(sizes) < 1.2e4
    return bool(in_km or np.linalg.norm(sizes) > 6.3e6) and sizes[2] > (9 if in_km else 9e3)


def _drop_lone_horizontals(table: Table, found: dict[str, int]) -> None:
    """Alone, n is a count and se a standard error."""
    has_others = any(_may_be_horizontal(name) for name in table.names or () if not _meaning(name))
    if "east_sd" in found and not {"east", "north_sd"} & set(found) and not has_others:
        found.setdefault("sd", found["east_sd"])
    for role in MEASURED[2:]:
        found.pop(role, None)


def _may_be_horizontal(name: str) -> bool:
    words = [word for word in split_name(name)[0] if len(word) > 1 or word == "e"]
    return bool({"east", "north"} & set(map(role_of, [name, *words])))


def _check_vertical(table: Table, found: dict[str, int]) -> None:
    """Beside east and north, or a direction, a bare "rate" may be the horizontal speed."""
    name, rate = table.heading(found["rate"]), table.measurements(found["rate"])
    if (rate < 0).any():
        return
    has_direction = any(_DIRECTION_WORDS & set(split_name(n)[0]) for n in table.names or ())
    if has_horizontals := "east" in found and "north" in found:
        speed = np.hypot(*(table.measurements(found[role]) for role in ("east", "north")))
        known = ~np.isnan(speed + rate)
        if has_direction or (known.any() and np.allclose(rate[known], speed[known], rtol=0.05)):
            del found["rate"]
            return
    if has_direction or (has_horizontals and name != "rate"):  # `read_stations` calls it that
        raise ValueError(
            f"{table.file}: {name!r} may be the horizontal speed. If it is vertical, pass "
            f"columns={{'rate': {name!r}}}; if not, None in its place."
        )


def _name_what_was_left_out(table: Table, found: dict[str, int], chosen: Collection[str]) -> None:
    """A table need not have every component, or errors. But it may have them under other names."""
    measures = {name for name, meaning in _meanings(table).items() if meaning.role in MEASURED}
    unused = [
        name
        for j, name in enumerate(table.names or ())
        if j not in found.values() and (name in measures or not _meaning(name))
        if table.is_numeric(j) and not _UNRELATED.issuperset(split_name(name)[0])
    ]
    wanted = ["east", "north"] * any(map(_may_be_horizontal, unused))
    wanted += ["rate", *(error for role, error in ERRORS_OF.items() if role in found)]
    lacking = [role for role in wanted if role not in found and role not in chosen]
    if lacking and unused:
        warn(
            f"{table.file}: no column is known as the {' or the '.join(lacking)}, and {unused} "
            f"were left out. To read one, name it: columns={{{lacking[0]!r}: 'its header'}}."
        )
