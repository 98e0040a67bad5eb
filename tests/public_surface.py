"""All that a program can call in the installed terracal, as JSON.

At a release, ``python tests/public_surface.py > tests/released/COMMIT/surface.json`` records it.
"""

import contextlib
import inspect
import io
import json
import re
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pymc as pm

import terracal as tc

SAVED = Path(__file__).parent / "saved" / "format_1"
COMMANDS = ("demo", "fit", "report", "compare", "inspect")


def arguments(function):
    """As a signature writes them, without their annotations."""
    signature = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return [[p.kind.name, re.sub(r"<function (\w+) at \w+>", r"\1", str(p))] for p in plain]


def returned_objects():
    """One of each class that a public function returns."""
    names = ("multi_source", "multi_fidelity", "deformation", "gia")
    fits = {name: tc.load(SAVED / f"{name}.nc") for name in names}
    storm, rng = tc.simulated_storm(runs=4, times=2, shape=(8, 8)), np.random.default_rng(0)
    points = rng.uniform(size=(12, 2))
    return {name: model for name, (model, _) in fits.items()} | {
        "emulator": tc.load(SAVED / "emulator.nc"),
        "warp": tc.load(SAVED / "warp.nc"),
        "storm": storm,
        "ensemble": storm.runs,
        "sum": tc.sum_of(a=tc.mogi, b=tc.okada),
        "error_covariance": tc.error_covariance(rng.normal(size=(9, 2)) @ points.T, points),
        "report": tc.report(*fits["multi_source"]),
    }


def members(thing):
    """The arguments of each method that terracal gives it, and None for each attribute."""
    foreign = pm.Model() if isinstance(thing, pm.Model) else ()
    own = sorted(name for name in set(dir(thing)) - set(dir(foreign)) if name[0] != "_")
    found = {name: getattr(thing, name) for name in own}
    return {k: arguments(v) if inspect.ismethod(v) else None for k, v in found.items()}


def command_line(command):
    """The flags and the choices that a command's help lists."""
    (script,) = entry_points(group="console_scripts", name="terracal")
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        script.load()([*command.split(), "--help"])
    listed = re.findall(r"--[a-z-]+\w|(?<=[{,])\w+(?=[,}])", text.getvalue())
    return sorted(set(listed))


def surface():
    names = {name: getattr(tc, name) for name in sorted(tc.__all__)}
    names["priors.JointlyRobust.dist"] = tc.priors.JointlyRobust.dist
    return {
        "terracal": {k: arguments(v) if inspect.isroutine(v) else None for k, v in names.items()},
        **{name: members(thing) for name, thing in returned_objects().items()},
        "command line": {command: command_line(command) for command in ("", *COMMANDS)},
    }


if __name__ == "__main__":
    print(re.sub(r"\n {3,}", "", json.dumps(surface(), indent=1)).replace("\n  ]", "]"))
