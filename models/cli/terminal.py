"""Lines and tables for a terminal or a log. ``--help`` imports this, so it must load at once."""

import math
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def say(kind: str, message: str) -> None:
    print(f"terracal: {kind}: {one_line(message)}", file=sys.stderr)


def one_line(text: str) -> str:
    """Without line breaks, or the control characters that a name in a file may hold."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))


def print_table(table: "pd.DataFrame") -> None:
    """Print aligned columns, never cut to the terminal's width."""
    rows = [[table.index.name, *table.columns], *table.itertuples(name=None)]
    cells = [[_cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print()
    for label, *rest in cells:
        print(label.ljust(widths[0]), *map(str.rjust, rest, widths[1:]), sep="  ")
    print()


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:,.2f}"
    return one_line(str(value))
