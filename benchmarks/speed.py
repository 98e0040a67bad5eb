"""Time whole fits, by the working tree and by a release, one after the other.

    python benchmarks/speed.py [CASE ...] [--release COMMIT] [--seeds N] [--only WHO ...]

The release is installed under build/, with uv. Each fit runs in a process of its own. A warm case
is first run briefly, to fill the compilation caches, and the others begin with empty ones.
Some cases are also fitted by the tools in `peers.py`.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from importlib.metadata import entry_points
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WARM = ("kilauea", "kilauea_defaults", "laquila", "laquila_defaults", "laquila_fault")
WARM += ("parkfield", "illapel", "maule", "demo_fit")
WARM += ("laplace", "healthy", "independent", "aluminium")
COLD = ("demo", "shared_pixels", "separate_pixels", "separate_defaults")
PEERS = {"kilauea": ["pm_sample"], "independent": ["pm_sample", "vmod"]}


def install(commit):
    """The Python of an environment that holds a release."""
    folder = ROOT / "build" / f"release-{commit}"
    if not folder.exists():
        subprocess.run(["git", "clone", "--quiet", ROOT, folder], check=True)
    subprocess.run(["git", "checkout", "--quiet", commit], cwd=folder, check=True)
    subprocess.run(["uv", "sync", "--quiet", "--compile-bytecode", "--project", folder], check=True)
    return subprocess.check_output(
        ["uv", "run", "--project", folder, "python", "-c", "import sys; print(sys.executable)"],
        text=True,
    ).strip()


def fit(case, seed, briefly):
    """In the process that is timed. Imports are left out, and building the model is not."""
    import fit_problems

    import terracal as tc

    began, cpu = time.perf_counter(), time.process_time()
    model, options = getattr(fit_problems, case)()
    options |= {"starts": 1, "chains": 1, "tune": 5, "draws": 10} if briefly else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tc.FitWarning)
        result = tc.fit(model, seed=seed, progressbar=False, **options)
    row = {"seconds": time.perf_counter() - began, "CPU s": time.process_time() - cpu}
    row["warnings"] = [str(each.message) for each in caught if each.category is tc.FitWarning]
    scalars = {name: draws.values for name, draws in result.posterior.items() if draws.ndim == 2}
    return row | summarise({k: v for k, v in scalars.items() if not k.startswith("discrepancy")})


def fit_by_peer(name, case, seed):
    """Its run is stretched or shrunk to the effective sample size at which ``tc.fit`` stops."""
    import peers

    began = time.perf_counter()
    draws, drawing = getattr(peers, name)(case, seed)
    row = {"seconds": time.perf_counter() - began} | summarise(draws)
    return row | {"seconds to ESS 400": row["seconds"] + drawing * (400 / row["least ESS"] - 1)}


def summarise(draws):
    import arviz as az

    summary = az.summary(az.from_dict({"posterior": draws}), round_to="none")
    posterior = summary[["mean", "sd", "mcse_mean"]].to_dict("index")
    return {"least ESS": summary["ess_bulk"].min(), "posterior": posterior}


def demo():
    (script,) = entry_points(group="console_scripts", name="terracal")  # its module has moved
    main = script.load()
    began, cpu = time.perf_counter(), time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        main(["demo", "--out", folder])
    return {"seconds": time.perf_counter() - began, "CPU s": time.process_time() - cpu}


def measure(python, case, seed=1, how="whole", patience=None):
    """``how`` is "whole", "briefly", or a peer's name."""
    with tempfile.TemporaryDirectory() as folder:
        empty = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        result = Path(folder) / "result.json"
        command = [python, __file__, "--child", case, str(seed), how, result]
        environment = os.environ | (empty if case in COLD else {})
        subprocess.check_output(command, env=environment, timeout=patience)
        return json.loads(result.read_text())


def child(case, seed, how, path):
    if how in PEERS.get(case, ()):
        row = fit_by_peer(how, case, int(seed))
    else:
        row = demo() if case == "demo" else fit(case, int(seed), how == "briefly")
    row["peak GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    Path(path).write_text(json.dumps(row))


def show(label, row):
    figures = ", ".join(f"{key} {value:.4g}" for key, value in row.items() if type(value) is float)
    print(f"{label}: {figures}", *row.get("warnings", ()), sep="\n    ")
    estimates = [
        f"{k} {v['mean']:.4g} ± {v['sd']:.3g}" for k, v in row.get("posterior", {}).items()
    ]
    print("   ", ", ".join(estimates), flush=True)


def compare(ours, theirs):
    ratios = [f"{theirs[key] / ours[key]:.1f}× in {key}" for key in ("seconds", "CPU s")]
    gaps = [
        abs(own["mean"] - other["mean"]) / (own["mcse_mean"] ** 2 + other["mcse_mean"] ** 2) ** 0.5
        for name, own in ours.get("posterior", {}).items()
        for other in [theirs["posterior"][name]]
    ]
    agreement = [f"means within {max(gaps):.1f} Monte Carlo errors"] if gaps else []
    print("    against the release:", ", ".join(ratios + agreement), flush=True)


def show_peer(name, case, patience):
    try:
        show(f"{case}, {name}", measure(sys.executable, case, how=name, patience=patience))
    except subprocess.TimeoutExpired:
        print(f"{case}, {name}: not finished in {patience:.0f} s", flush=True)
    except subprocess.CalledProcessError:
        print(f"{case}, {name}: failed, as above. Is it installed?", flush=True)


def main():
    everyone = ["release", "tree", "peers"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(WARM + COLD))
    parser.add_argument("--release", default="1a2612b", help="its commit")
    parser.add_argument("--seeds", type=int, default=1, help="of the working tree's fits")
    parser.add_argument("--only", nargs="+", choices=everyone, default=everyone)
    parser.add_argument("--patience", type=float, default=600, help="seconds, for a peer")
    options = parser.parse_args()
    if unknown := set(options.cases) - {*WARM, *COLD}:
        parser.error(f"there is no case {unknown.pop()!r}")
    pythons = {"release": install(options.release)} if "release" in options.only else {}
    pythons |= {"tree": sys.executable} if "tree" in options.only else {}
    for case in options.cases or WARM + COLD:
        rows = {}
        for name, python in pythons.items():
            if case in WARM:
                measure(python, case, how="briefly")
            for seed in range(1, 1 + (options.seeds if name == "tree" else 1)):
                rows[name] = measure(python, case, seed)
                show(f"{case}, {name}, seed {seed}", rows[name])
                if len(rows) == 2:
                    compare(rows["tree"], rows["release"])
        for name in PEERS.get(case, ()) if "peers" in options.only else ():
            show_peer(name, case, options.patience)


if __name__ == "__main__":
    child(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main()
