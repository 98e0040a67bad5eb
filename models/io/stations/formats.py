"""The velocity files whose columns are fixed. docs/table_formats.md gives the sources."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..tables.table import Table


@dataclass(frozen=True)
class Format:
    name: str
    describes: Callable[[Table], bool]
    columns: Mapping[str, int | str]  # by number from 1, or by header
    units: str | None = None
    code_length: int | None = None  # of the part of a name that tells stations apart


def _is_midas(table: Table) -> bool:
    if len(table.columns) < 20 or not table.columns[1][0].upper().startswith("MIDAS"):
        return False
    if len(table.columns) < 27:
        raise ValueError(
            f"{table.file} is a MIDAS file without coordinates, which are its columns 25 and 26. "
            "Download the laboratory's current file, or add each station's latitude, longitude "
            "and height."
        )
    return True


def _is_globk(table: Table) -> bool:
    if len(table.columns) != 13:
        return False
    has_header = any(re.search(r"(?i)E\s*&\s*N Rate", note) for note in table.notes)
    has_globk_names = all(re.fullmatch(r"\w{4}_\w{3}\*?", name) for name in table.columns[12])
    return has_header or (has_globk_names and table.names is None and _is_correlation(table, 8))


def _is_psvelo(table: Table) -> bool:
    width = len(table.columns)
    if table.names or width not in (7, 8) or not all(map(table.is_numeric, range(7))):
        return False
    if not _is_correlation(table, 6) or any((table.numbers(j) < 0).any() for j in (4, 5)):
        return False
    # Seven numbers may be anything, unless the last is only there to fill the correlation's place.
    is_plain = not table.is_numeric(7) if width == 8 else not table.numbers(6).any()
    return is_plain or table.file.lower().endswith(".psvelo")


def _is_correlation(table: Table, column: int) -> bool:
    return table.is_numeric(column) and not (np.abs(table.numbers(column)) > 1).any()


def _layout(*columns: int | str) -> dict[str, int | str]:
    roles = ("name", "lon", "lat", "east", "north", "east_sd", "north_sd", "rate", "sd")
    return dict(zip(roles, columns, strict=False))


MIDAS = Format("MIDAS velocities", _is_midas, _layout(1, 26, 25, 9, 10, 12, 13, 11, 14), "m/yr")
FORMATS = (
    MIDAS,
    Format(
        "EarthScope velocities",
        lambda table: all(map(table.called, ("Ref_Elong", "dU/dt", "SUd"))),
        _layout(1, "Ref_Elong", "Ref_Nlat", "dE/dt", "dN/dt", "SEd", "SNd", "dU/dt", "SUd"),
        "m/yr",
    ),
    # A site's name changes after an earthquake, from KIT3_GPS to KIT3_GAB, and its rate does not.
    Format("GLOBK velocities", _is_globk, _layout(13, 1, 2, 3, 4, 7, 8, 10, 12), "mm/yr", 4),
    Format("GMT psvelo table", _is_psvelo, _layout(8, 1, 2, 3, 4, 5, 6)),
)
