"""The ``terracal`` command: its arguments, its messages and its exit status."""

import argparse
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn, TextIO

from ..core import escaped
from . import MODELS, one_line

FAILED, MISUSED, INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a log in ASCII must not fail on "m³"
            stream.reconfigure(errors="replace", line_buffering=True)
    parser = _parser()
    options = vars(parser.parse_args(argv))
    command = options.pop("command")
    show_traceback = options.pop("traceback", False)
    if command is None:
        parser.print_help()
        return MISUSED
    try:
        with (
            redirect_stdout(_EscapingStream(sys.stdout)),
            redirect_stderr(_EscapingStream(sys.stderr, "\r")),
        ):
            _run(command, options)
    except KeyboardInterrupt as interruption:
        notes = getattr(interruption, "__notes__", ["Nothing was saved."])
        _print_message("interrupted", " ".join(notes))
        return INTERRUPTED
    except Exception as error:
        if show_traceback:
            sys.excepthook = _show_traceback
            raise
        _print_message("error", _explain(error))
        return FAILED
    return 0


def _run(command: str, options: dict[str, Any]) -> None:
    # Imported late, since the commands load PyMC.
    module = import_module(".inspection" if command == "inspect" else ".commands", __package__)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        for category in (DeprecationWarning, FutureWarning):  # these are for programmers
            warnings.simplefilter("ignore", category)
        getattr(module, f"run_{command}")(**options)


class _EscapingStream:
    """A stream that escapes all that is written to it, by terracal or by any library.

    A write may start with ``allowed``: a progress bar is redrawn after a carriage return.
    """

    def __init__(self, stream: TextIO, allowed: str = "") -> None:
        self._stream, self._allowed = stream, allowed

    def write(self, text: str) -> int:
        start = self._allowed if text.startswith(self._allowed) else ""
        self._stream.write(start + escaped(text.removeprefix(start)))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _print_message("error", f"{message}. See `{self.prog} --help`.")
        sys.exit(MISUSED)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="terracal", description="Bayesian calibration of Earth models.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"terracal {version('terracal')}")
    subparsers = parser.add_subparsers(dest="command", title="commands")

    def add(name: str, summary: str) -> argparse.ArgumentParser:
        return subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    demo = add("demo", "Write simulated data and a study file to edit, then fit them.")
    names = f"{', '.join(MODELS)} (default: %(default)s)"
    demo.add_argument("name", nargs="?", default="multi_source", help=names)
    fit = add("fit", "Fit a study file, or resume its fit, and write fit.nc and report.html.")
    fit.add_argument("study", type=_path, help="the TOML file")
    report = add("report", "Write the report of a saved fit.")
    report.add_argument("saved", type=_path, metavar="fit.nc", help="the saved fit")
    compare = add("compare", "Rank saved fits of the same data by cross-validation.")
    compare.add_argument("saved", type=_path, nargs="+", metavar="fit.nc", help="two or more fits")
    folds = ["point", "block", "source"]
    meaning = "what to predict from the rest (default: point)"
    compare.add_argument("--leave-out", choices=folds, default="point", help=meaning)
    inspect = add("inspect", "Say what a data file holds and lacks, and the call that reads it.")
    inspect.add_argument("file", type=_path, metavar="FILE", help="InSAR, stations or a grid")
    inspect.add_argument("--variable", help="the band, variable, date or column, of several")
    for command, metavar, text in [
        (inspect, "PICTURE", "draw it in this file, such as look.png"),
        (demo, "DIR", "the folder to write (default: %(default)s)"),
        (fit, "DIR", "the folder to write (default: STUDY-results)"),
        (report, "FILE", "default: the fit's name, ending in .html"),
    ]:
        command.add_argument("--out", type=_path, metavar=metavar, help=text)
    demo.set_defaults(out="terracal-demo")
    for command in (demo, fit):
        command.add_argument(
            "--scheduler", metavar="ADDRESS", help="fit on the workers of this Dask scheduler"
        )
    for command in (demo, fit, report, inspect):
        command.add_argument("--overwrite", action="store_true", help="replace earlier results")
    for command in (demo, fit, report, compare, inspect):
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
    return parser


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _print_message(kind: str, message: str) -> None:
    print(f"terracal: {kind}: {one_line(message)}", file=sys.stderr)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        message = f"{error.filename}: {error.strerror}."
    elif isinstance(error, ValueError | OSError | ImportError):
        message = str(error)
    else:
        message = f"{type(error).__name__}: {error} (--traceback shows where)."
    return " ".join([message, *getattr(error, "__notes__", [])])


def _show_traceback(_: object, error: BaseException, __: object) -> None:
    sys.stderr.write(escaped("".join(traceback.format_exception(error))))


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    _print_message("warning", str(message))
