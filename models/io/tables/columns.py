"""Which column of a table holds what: as the user says, else as its header does."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from ...core.messages import warn
from .table import Table

# A reader's columns=: the header or number of each role's column, or the roles in the file's order.
type ColumnRoles = Mapping[str, str | int] | Sequence[str | None]


def find_columns(
    table: Table,
    columns: ColumnRoles | None,
    role_of: Callable[[str], str | None],
    roles: Collection[str],
) -> dict[str, int]:
    """Each role's column: those that the user names, then those that the header names."""
    found = _chosen(table, columns, roles)
    if table.names is None or (columns is not None and not isinstance(columns, Mapping)):
        return found
    matches: dict[str, list[int]] = {}
    for column, name in enumerate(table.names):
        role = role_of(name)
        if role and role not in found and column not in found.values():
            matches.setdefault(role, []).append(column)
    for role, candidates in matches.items():
        names = [table.names[column] for column in candidates]
        if len(candidates) > 1 and role != "name":
            raise ValueError(
                f"{table.file}: any of the columns {names} could be the {role}. Choose one, as in "
                f"columns={{{role!r}: {names[0]!r}}}, or by its number, counted from 1."
            )
        found[role] = next((j for j in candidates if not table.is_numeric(j)), candidates[0])
    return found


def _chosen(table: Table, columns: ColumnRoles | None, roles: Collection[str]) -> dict[str, int]:
    if columns is None:
        return {}
    width = len(table.columns)
    if not isinstance(columns, Mapping):
        listed = [role for role in columns if role]
        if isinstance(columns, str) or len(columns) > width or len(set(listed)) < len(listed):
            raise ValueError(
                f"columns={columns!r} does not fit {table.file}, which has {width} columns. List "
                "what each holds, once and in order, with '' for one to skip."
            )
        columns = {role: number for number, role in enumerate(columns, 1) if role}
    found = {}
    for role, column in columns.items():
        if role not in roles:
            raise ValueError(f"columns= names {role!r}, which is not one of {list(roles)}.")
        found[role] = table.column(column)
    return found


def require_columns(table: Table, found: Mapping[str, int], needed: Sequence[str]) -> None:
    missing = [role for role in needed if role not in found]
    if missing and table.names:
        raise ValueError(
            f"{table.file}: none of the columns {table.names} is known as the "
            f"{' or the '.join(missing)}. Name it, as in columns={{{missing[0]!r}: 'its header'}}."
        )
    if missing:
        raise ValueError(
            f"{table.file}, line {table.lines[0]}: no header says what the {len(table.columns)} "
            f"columns hold. List them in order, as in columns={list(needed)}, with '' to skip one."
        )


def unnamed_positions(table: Table, first: int) -> dict[str, int]:
    """Longitude and latitude in two columns without names: latitude cannot exceed 90."""
    beyond = [bool((np.abs(table.numbers(j)) > 90).any()) for j in (first, first + 1)]
    if beyond == [False, True]:
        return {"lat": first, "lon": first + 1}
    if not any(beyond):
        warn(
            f"{table.file}, line {table.lines[0]}: no header says whether longitude or latitude "
            "comes first, and longitude was taken to. Pass columns= to say which."
        )
    return {"lon": first, "lat": first + 1}
