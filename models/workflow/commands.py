"""What each command of the command line does."""

import inspect
import shutil
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .cli import one_line
from .comparison import compare
from .fitting import fit
from .reporting import report
from .saving import load, save
from .study_file import read_study, study_module
from .terminal import estimates, print_table

FIT, REPORT, STUDY = "fit.nc", "report.html", "study.toml"


def run_demo(name: str, out: Path, overwrite: bool) -> None:
    hierarchy = study_module(name)
    # Made elsewhere first, to learn which files would be replaced.
    with tempfile.TemporaryDirectory() as scratch:
        truth = hierarchy.write_demo(Path(scratch))
        shutil.copyfile(
            Path(inspect.getfile(hierarchy)).with_name("demo.toml"), Path(scratch, STUDY)
        )
        inputs = sorted(path.name for path in Path(scratch).iterdir())
        _claim(out, [FIT, REPORT, *inputs], overwrite)
        out.mkdir(parents=True, exist_ok=True)
        for file in inputs:
            shutil.copyfile(Path(scratch, file), out / file)
    print(f"Wrote simulated data and their study file, {out / STUDY}")
    run_fit(out / STUDY, out, overwrite, truth)
    print(f"For your own data, edit {out / STUDY} and pass it to `terracal fit`.")


def run_fit(
    study: Path, out: Path | None, overwrite: bool, truth: Mapping[str, float] | None = None
) -> None:
    checked = read_study(study)
    out = out or study.with_name(f"{study.stem}-results")
    _claim(out, [FIT, REPORT], overwrite)
    print(f"Reading the data of {study}")
    model = checked.build()
    print(f"Fitting {model._observed_values.size:,} observations; a first run also compiles")
    result = fit(model, **checked.fit_options)
    result.attrs["study"] = checked.text

    _save(model, result, out, overwrite)
    print(f"Saved {out / FIT}")
    try:
        (out / REPORT).unlink(missing_ok=True)  # an earlier fit's must not pass for this one's
        print_table(estimates(model, result, truth))
        if result.attrs["interrupted"]:
            raise KeyboardInterrupt
        _report(model, result, out / REPORT)
    except (Exception, KeyboardInterrupt) as error:
        error.add_note(f"The draws are saved in {out / FIT}; `terracal report` makes their report.")
        raise


def run_report(saved: Path, out: Path | None, overwrite: bool) -> None:
    out = out or (saved.with_name(REPORT) if saved.name == FIT else saved.with_suffix(".html"))
    out = out / REPORT if out.is_dir() else out
    if out.exists() and saved.exists() and out.samefile(saved):
        raise ValueError(f"The report would replace the fit {saved}. Choose another --out.")
    _claim(out.parent, [out.name], overwrite)
    _report(*_load(saved), out)


def run_compare(saved: Sequence[Path], leave_out: Any) -> None:
    if len({path.resolve() for path in saved}) < max(len(saved), 2):
        raise ValueError("Give two or more different fits to compare, each once.")
    table = compare({str(path): _load(path) for path in saved}, leave_out=leave_out)
    print_table(table.rename_axis("fit"))


def _load(path: Path) -> tuple[Any, Any]:
    loaded = load(path)
    if not isinstance(loaded, tuple):
        raise ValueError(f"{path} holds an emulator or a warp. Pass a saved fit.")
    return loaded


def _report(model: Any, result: Any, path: Path) -> None:
    written = report(model, result, path)
    print(f"Verdict: {written.verdict}")
    for finding in written.findings:
        print(f"- {one_line(finding)}")
    print(f"Wrote {path}")


def _claim(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Find out before the work, not after it, whether these files can be written."""
    taken = [folder / name for name in names if (folder / name).exists()]
    for path in taken:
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


def _save(model: Any, result: Any, out: Path, overwrite: bool) -> None:
    """Save in ``out``, or wherever else is possible if it was lost or taken during the fit."""
    try:
        _claim(out, [FIT], overwrite)
        save(model, result, out / FIT)
    except (OSError, ValueError) as error:
        rescue = Path(tempfile.mkdtemp(prefix="terracal-")) / FIT
        save(model, result, rescue)
        error.add_note(f"The fit is saved in {rescue} instead.")
        raise
