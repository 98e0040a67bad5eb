"""The commands that need PyMC: ``terracal NAME`` calls ``run_NAME``."""

import inspect
import shutil
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ..collection import load, save
from ..core.likelihood import observed_values
from ..core.messages import optional
from ..core.model import CalibrationModel, internals
from ..core.parallel import Executor
from ..diagnostics.comparison import compare
from ..diagnostics.report.page import report
from ..inference.checks.marginals import scalars, to_precision
from ..inference.execution.checkpoints import OtherFitError
from ..inference.fit import fit
from ..inference.pointwise import Fold
from . import one_line
from .study_file import read_study, study_module

type Truth = Mapping[str, float] | None  # the parameters behind simulated data

FIT, REPORT, STUDY, CHECKPOINT = "fit.nc", "report.html", "study.toml", "checkpoint.npz"


def run_demo(name: str, out: Path, overwrite: bool, scheduler: str | None) -> None:
    module = study_module(name)
    # Made elsewhere first, to learn which files would be replaced.
    with tempfile.TemporaryDirectory() as scratch:
        truth = module.write_demo(Path(scratch))
        shutil.copyfile(Path(inspect.getfile(module)).with_name("demo.toml"), Path(scratch, STUDY))
        inputs = sorted(path.name for path in Path(scratch).iterdir())
        _require_writable(out, [FIT, REPORT, *inputs], overwrite)
        out.mkdir(parents=True, exist_ok=True)
        for file in inputs:
            shutil.copyfile(Path(scratch, file), out / file)
    print(f"Wrote simulated data and their study file, {out / STUDY}")
    run_fit(out / STUDY, out, overwrite, scheduler, truth)
    print(f"For your own data, edit {out / STUDY} and pass it to `terracal fit`.")


def run_fit(
    study: Path, out: Path | None, overwrite: bool, scheduler: str | None, truth: Truth = None
) -> None:
    checked = read_study(study)
    out = out or study.with_name(f"{study.stem}-results")
    checkpoint = out / CHECKPOINT
    may_replace = overwrite or (checkpoint.is_file() and _is_interrupted(out / FIT))
    _require_writable(out, [FIT, REPORT], may_replace)
    with connect(scheduler) as executor:
        print(f"Reading the data of {study}")
        model = checked.build(executor)
        print(f"Fitting {observed_values(model).size:,} observations; a first run also compiles")
        result = _fit(model, checked.fit_options | {"executor": executor}, checkpoint, overwrite)
        result.attrs["study"] = checked.text
        _save(model, result, out, may_replace)
    print(f"Saved {out / FIT}")
    interrupted = result.attrs["interrupted"]
    try:
        (out / REPORT).unlink(missing_ok=True)  # an earlier fit's must not pass for this one's
        if not interrupted:
            checkpoint.unlink(missing_ok=True)
        _print_table(_estimates(model, result, truth))
        if interrupted:
            raise KeyboardInterrupt
        _report(model, result, out / REPORT)
    except (Exception, KeyboardInterrupt) as error:
        error.add_note(f"The draws are saved in {out / FIT}; `terracal report` makes their report.")
        if interrupted:
            error.add_note(_resume_hint(checkpoint))
        raise


def run_report(saved: Path, out: Path | None, overwrite: bool) -> None:
    out = out or (saved.with_name(REPORT) if saved.name == FIT else saved.with_suffix(".html"))
    out = out / REPORT if out.is_dir() else out
    if out.exists() and saved.exists() and out.samefile(saved):
        raise ValueError(f"The report would replace the fit {saved}. Choose another --out.")
    _require_writable(out.parent, [out.name], overwrite)
    _report(*_load(saved), out)


def run_compare(saved: Sequence[Path], leave_out: Fold) -> None:
    if len({path.resolve() for path in saved}) < max(len(saved), 2):
        raise ValueError("Give two or more different fits to compare, each once.")
    table = compare({str(path): _load(path) for path in saved}, leave_out=leave_out)
    _print_table(table.rename_axis("fit"))


def connect(scheduler: str | None) -> AbstractContextManager[Executor]:
    """Return a context manager for the executor that ``--scheduler`` asks for."""
    if scheduler is None:
        return nullcontext()
    distributed = optional("distributed", "cluster", "--scheduler")
    try:
        if not scheduler.strip():  # Dask would start a local cluster
            raise ValueError("the address is empty")
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {scheduler!r} ({error}). Give the address that "
            "`dask scheduler` printed."
        ) from None
    count = len(client.nthreads())
    print(f"Workers at {scheduler}: {count or 'none yet, so the fit will wait for one'}")
    return client


def _fit(
    model: CalibrationModel, options: dict[str, Any], checkpoint: Path, overwrite: bool
) -> xr.DataTree:
    if checkpoint.exists():
        print(f"Resuming from {checkpoint}")
    try:
        return fit(model, **options, checkpoint=checkpoint)
    except OtherFitError as error:
        if not overwrite:
            error.add_note("Or pass --overwrite.")
            raise
    except KeyboardInterrupt as interruption:
        if checkpoint.exists():
            interruption.add_note(_resume_hint(checkpoint))
        raise
    print("That is of another fit, so this one starts afresh")
    checkpoint.unlink()
    return _fit(model, options, checkpoint, overwrite=False)


def _resume_hint(checkpoint: Path) -> str:
    return f"Run `terracal fit` again with --out {checkpoint.parent} to go on from here."


def _is_interrupted(saved: Path) -> bool:
    with suppress(OSError, ValueError), xr.open_dataset(saved, engine="h5netcdf") as root:
        return bool(root.attrs.get("interrupted"))
    return False


def _load(path: Path) -> tuple[CalibrationModel, xr.DataTree]:
    loaded = load(path)
    if not isinstance(loaded, tuple):
        raise ValueError(f"{path} holds an emulator or a warp. Pass a saved fit.")
    return loaded


def _estimates(model: CalibrationModel, result: xr.DataTree, truth: Truth) -> pd.DataFrame:
    """Format the calibration parameters, each to the digits that its uncertainty supports."""
    parameters = internals(model).parameters
    posterior = parameters.posterior(result)
    rows = {}
    for scalar in scalars(posterior, parameters.reported_names):
        row = scalar.summary()
        if truth and scalar.name in truth:
            row = {"truth": to_precision(truth[scalar.name], scalar.sd)} | row
        units = posterior[scalar.name].attrs.get("units", "")
        rows[scalar.label] = row | {"units": units}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def _print_table(table: pd.DataFrame) -> None:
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
        return "" if pd.isna(value) else f"{value:,.2f}"
    return one_line(str(value))


def _report(model: CalibrationModel, result: xr.DataTree, path: Path) -> None:
    written = report(model, result, path)
    print(f"Verdict: {written.verdict}")
    for finding in written.findings:
        print(f"- {one_line(finding)}")
    print(f"Wrote {path}")


def _require_writable(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Find out before the work, not after it, whether these files can be written."""
    existing = [folder / name for name in names if (folder / name).exists()]
    for path in existing:
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Move it, or choose another --out.")
        if not overwrite:
            raise ValueError(f"{path} exists. Choose another --out, or pass --overwrite.")
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        message = f"Cannot write in {nearest}: {error.strerror}. Choose another --out."
        raise ValueError(message) from None


def _save(model: CalibrationModel, result: xr.DataTree, out: Path, overwrite: bool) -> None:
    """Save in ``out``, or wherever else is possible if it was lost or taken during the fit."""
    try:
        _require_writable(out, [FIT], overwrite)
        save(model, result, out / FIT)
    except (OSError, ValueError) as error:
        rescue = Path(tempfile.mkdtemp(prefix="terracal-")) / FIT
        save(model, result, rescue)
        error.add_note(f"The fit is saved in {rescue} instead.")
        raise
