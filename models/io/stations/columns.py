"""Identification of the columns of a table of stations, from its header.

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
_POSITION_SPELLINGS = {
    "x": "x easting utmx xutm utme utmeast",
    "y": "y northing utmy yutm utmn utmnorth",
}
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
    column_of = table.find(columns, {name: m.role for name, m in meanings.items()}.get, ROLES)
    chosen = set(filter(None, columns or ()))
    width = len(table.columns)
    if "lon" in column_of and not chosen & {"x", "y"}:
        column_of = {role: j for role, j in column_of.items() if role not in ("x", "y")}
    guessed = {
        r: meanings[table.heading(j)]
        for r, j in column_of.items()
        if table.heading(j) in meanings and r not in chosen
    }
    _check_axes(table, column_of, guessed)
    if not ("east" in column_of and "north" in column_of) and not chosen & {"east", "north"}:
        _drop_lone_horizontals(table, column_of)
    vague = {r for r, m in guessed.items() if m.axis == "none"}
    if "rate" in vague:
        _check_vertical(table, column_of)
    for role, error in ERRORS_OF.items():
        if role not in column_of:
            column_of.pop(error, None)
    is_only_error = {"sd", "east", "east_sd"} & {*column_of, *chosen} == {"sd", "east"}
    if (
        is_only_error
        and "sd" in vague & set(column_of)
        and (name := table.heading(column_of["sd"])) != "sd"
    ):
        raise ValueError(
            f"{table.file}: {name!r} may be the error of any component. Say of which, as in "
            f"columns={dict.fromkeys(ERRORS_OF.values(), name)} for all three."
        )
    if "name" not in column_of and "name" not in chosen:
        unused = (
            j for j in range(width) if j not in column_of.values() and not table.is_numeric(j)
        )
        if (column := next(unused, None)) is not None:
            column_of["name"] = column
    place = ("x", "y") if "x" in column_of else ("lon", "lat")
    has_horizontals = bool({"east", "north"} & set(column_of))
    table.require_columns(column_of, place if has_horizontals else (*place, "rate"))
    if table.names and not isinstance(columns, list | tuple):
        _warn_of_unread_columns(table, column_of, chosen)
    return column_of


def _meaning(name: str) -> _Meaning | None:
    words, _ = split_name(name)
    if position := position_role(words):
        return _Meaning(position)
    if (keywords := set(words) - _FILLERS) and keywords <= _NAME_WORDS:
        return _Meaning("name")
    for role, spellings in _POSITION_SPELLINGS.items():
        if "".join(words) in spellings.split():
            return _Meaning(role)
    if words in (["z"], ["se"]):  # a height; and the east's error, or any, if there is no east
        return _Meaning("east_sd") if words == ["se"] else None
    is_sd = bool(SD_WORDS.intersection(words)) or (len(words) > 1 and "s" in words)
    qualified = bool(_QUALIFIERS.intersection(words))
    rest = "".join(w for w in words if w not in SD_WORDS | _RATE_WORDS | _FILLERS | _QUALIFIERS)
    if not rest and "se" in words and qualified:
        rest = "e"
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
    """Return what each column's name means, in the light of the other names."""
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
    """Tell whether the columns "east" and "north" are the stations' positions, not their motion."""
    roles = [meaning.role for meaning in meanings.values()]
    columns = [table.called(name)[0] for name in bare.values()]
    if not all(map(table.is_numeric, columns)):
        return False
    is_far = any((np.abs(table.numbers(j)) > 5e4).all() or table.units(j) == "km" for j in columns)
    return is_far or (roles.count("east") > 1 and not {"lon", "x"} & set(roles))


def _check_axes(table: Table, column_of: dict[str, int], guessed: dict[str, _Meaning]) -> None:
    """Refuse components X, Y and Z that may be Earth-centred (ECEF).

    To a modeller they are east, north and up, and to a geodesist they are Earth-centred.
    """
    if not all(role in guessed and guessed[role].axis == "xyz" for role in ERRORS_OF):
        return
    names = {role: table.heading(column_of[role]) for role in MEASURED if role in column_of}
    looks_local = "lon" not in column_of or names["east"].casefold().startswith("u")
    notes_say_ecef = re.search(r"(?i)ecef|geocentric|earth.cent", " ".join(table.notes))
    if notes_say_ecef or not looks_local or _has_ecef_positions(table):
        raise ValueError(
            f"{table.file}: {', '.join(names[role] for role in ERRORS_OF)} may be Earth-centred, "
            "and such errors cannot be rotated without their correlations. Export east, north and "
            f"up from the solution. If they are those already, pass columns={names}."
        )


def _has_ecef_positions(table: Table) -> bool:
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


def _drop_lone_horizontals(table: Table, column_of: dict[str, int]) -> None:
    """Drop unpaired horizontal components: alone, n is a count and se a standard error."""
    has_others = any(_may_be_horizontal(name) for name in table.names or () if not _meaning(name))
    if "east_sd" in column_of and not {"east", "north_sd"} & set(column_of) and not has_others:
        column_of.setdefault("sd", column_of["east_sd"])
    for role in MEASURED[2:]:
        column_of.pop(role, None)


def _may_be_horizontal(name: str) -> bool:
    words = [word for word in split_name(name)[0] if len(word) > 1 or word == "e"]
    return bool({"east", "north"} & set(map(role_of, [name, *words])))


def _check_vertical(table: Table, column_of: dict[str, int]) -> None:
    """Drop or refuse a bare "rate" that may be the horizontal speed.

    It may be that beside east and north, or beside a direction.
    """
    name, rate = table.heading(column_of["rate"]), table.measurements(column_of["rate"])
    if (rate < 0).any():
        return
    has_direction = any(_DIRECTION_WORDS & set(split_name(n)[0]) for n in table.names or ())
    if has_horizontals := "east" in column_of and "north" in column_of:
        speed = np.hypot(*(table.measurements(column_of[role]) for role in ("east", "north")))
        valid = ~np.isnan(speed + rate)
        if has_direction or (valid.any() and np.allclose(rate[valid], speed[valid], rtol=0.05)):
            del column_of["rate"]
            return
    if has_direction or (has_horizontals and name != "rate"):  # `read_stations` calls it that
        raise ValueError(
            f"{table.file}: {name!r} may be the horizontal speed. If it is vertical, pass "
            f"columns={{'rate': {name!r}}}; if not, None in its place."
        )


def _warn_of_unread_columns(
    table: Table, column_of: dict[str, int], chosen: Collection[str]
) -> None:
    """Warn of unread numeric columns, which may be missing components or errors by other names."""
    measures = {name for name, meaning in _meanings(table).items() if meaning.role in MEASURED}
    unused = [
        name
        for j, name in enumerate(table.names or ())
        if j not in column_of.values() and (name in measures or not _meaning(name))
        if table.is_numeric(j) and not _UNRELATED.issuperset(split_name(name)[0])
    ]
    wanted = ["east", "north"] if any(map(_may_be_horizontal, unused)) else []
    wanted += ["rate", *(error for role, error in ERRORS_OF.items() if role in column_of)]
    lacking = [role for role in wanted if role not in column_of and role not in chosen]
    if lacking and unused:
        warn(
            f"{table.file}: no column is known as the {' or the '.join(lacking)}, and {unused} "
            f"were left out. To read one, name it: columns={{{lacking[0]!r}: 'its header'}}."
        )
