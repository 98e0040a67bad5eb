"""Tables for a terminal or a log."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.model import CalibrationModel, internals
from ..diagnostics.marginals import scalars, to_precision
from .main import one_line


def estimates(
    model: CalibrationModel, fit: xr.DataTree, truth: Mapping[str, float] | None = None
) -> pd.DataFrame:
    """The calibration parameters as text, each to the digits that its uncertainty supports."""
    rows = {}
    for scalar in scalars(
        internals(model).parameters.posterior(fit), internals(model).parameters.main_names
    ):
        row = scalar.summary()
        if truth and scalar.name in truth:
            row = {"truth": to_precision(truth[scalar.name], scalar.sd)} | row
        rows[scalar.label] = row | {"units": fit["posterior"][scalar.name].attrs.get("units", "")}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def print_table(table: pd.DataFrame) -> None:
    """Print aligned columns, never cut to the terminal's width."""
    rows = [[table.index.name, *table.columns], *table.itertuples(name=None)]
    cells = [[_cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print()
    for label, *rest in cells:
        print(label.ljust(widths[0]), *map(str.rjust, rest, widths[1:]), sep="  ")
    print()


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:,.2f}"
    return one_line(str(value))
