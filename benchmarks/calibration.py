"""Simulation-based calibration of each model, through `tc.fit` (Talts and others 2018).

    python benchmarks/calibration.py [--quick] [--replicates 200] [--results FOLDER]
                                     [--scheduler ADDRESS] [NAME ...]

Parameters are drawn from the prior, data from the model, and the data are fitted. If the fit is
right, the truth's rank among its draws is uniform: for each parameter, and for the likelihood,
whose rank shows faults that single parameters hide (Modrák and others 2023). "broken" is the
multi-source problem with its log-likelihood doubled, as if a ½ were lost, and must fail.

Each replicate is added to FOLDER/NAME.jsonl as it ends, and a later run goes on from there. Delete
the folder after changing the code. No replicate is left out, even if its fit warned.
"""

import argparse
import json
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from calibration_problems import PROBLEMS
from matplotlib.figure import Figure
from replicates import add_scheduler, each_replicate
from scipy import stats

import terracal as tc
from terracal.core.graphs import graph_function
from terracal.core.model import internals
from terracal.core.parameters import held_values
from terracal.priors.specs import INTERPRETED
from terracal.priors.student import INFLATION

BROKEN, LIKELIHOOD = "broken", "log-likelihood"
DRAWS = 99  # thinned from the fit's, so as to be nearly independent
LEVEL = 0.01  # of the test of one problem, over all its quantities


def log_likelihood(model):
    return pm.logp(model["observed"], model.rvs_to_values[model["observed"]], warn_rvs=False)


def replicate(make_model, simulator, broken, index):
    """The ranks of one truth among its fit's draws, from 0 to `DRAWS`."""
    rng = np.random.default_rng(index)
    variables = [*simulator.free_RVs, simulator["observed"]]
    *truth, values = pm.draw(variables, random_seed=rng, mode=INTERPRETED)
    model = make_model(values)
    if broken:
        pm.Potential("again", log_likelihood(model), model=model)
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tc.FitWarning)
        fit = tc.fit(model, seed=int(rng.integers(2**32)), progressbar=False, log_likelihood=False)
    seconds = time.process_time() - began

    kept = internals(model).parameters.draws(fit, DRAWS)
    draws = [np.array([draw[rv.name] for draw in kept]) for rv in model.free_RVs]
    ranks = {
        rv.name + (str(list(at)) if at else ""): int(rank)
        for rv, true, column in zip(model.free_RVs, truth, draws, strict=True)
        if rv.name in fit["posterior"]
        for at, rank in np.ndenumerate((column < true).sum(axis=0))
    }
    likelihood = graph_function(model.free_RVs, [log_likelihood(model)])
    at_truth, *at_draws = (
        likelihood(*map(np.array, draw))[0] for draw in [truth, *zip(*draws, strict=True)]
    )
    if INFLATION not in held_values(fit):  # Student's weights have no draws, so nor has this
        ranks[LIKELIHOOD] = int(np.sum(np.array(at_draws) < at_truth))
    doubts = [str(each.message) for each in caught if each.category is tc.FitWarning]
    return {"replicate": index, "ranks": ranks, "warnings": doubts, "seconds": round(seconds, 2)}


def run(name, count, folder, scheduler):
    """The first ``count`` replicates, of which those not yet in the folder are made now."""
    path = folder / f"{name}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    done = {row["replicate"]: row for row in map(json.loads, lines)}
    if missing := [index for index in range(count) if index not in done]:
        job = partial(replicate, *PROBLEMS["multi_source" if name == BROKEN else name]())
        for row in each_replicate(partial(job, name == BROKEN), missing, scheduler):
            done[row["replicate"]] = row
            with path.open("a") as file:
                print(json.dumps(row), file=file)
    return [done[index] for index in range(count)]


def anderson_darling(ranks):
    """The distance of ranks (..., n) from uniform, which weighs the tails most."""
    ordered, n = (np.sort(ranks) + 0.5) / (DRAWS + 1), ranks.shape[-1]
    logs = np.log(ordered) + np.log1p(-ordered[..., ::-1])
    return -n - logs @ (2 * np.arange(n) + 1) / n


def p_values(ranks):
    """Each column's test of uniformity, against the same statistic of simulated ranks."""
    null = anderson_darling(np.random.default_rng(0).integers(0, DRAWS + 1, (100_000, len(ranks))))
    return ranks.apply(lambda x: (1 + np.sum(null >= anderson_darling(x.values))) / (1 + len(null)))


def summarise(rows):
    ranks = pd.DataFrame([row["ranks"] for row in rows])
    p = p_values(ranks)
    adjusted = min(1.0, p.min() * len(p))  # Bonferroni's bound
    return ranks, {
        "replicates": len(rows),
        "quantities": len(p),
        "least uniform": p.idxmin(),
        "its p": p.min(),
        "p over all": adjusted,
        "uniform": adjusted > LEVEL,
        "90% intervals cover": ranks.isin(range(5, 95)).to_numpy().mean(),
        "fits that warned": sum(bool(row["warnings"]) for row in rows),
        "median CPU s": np.median([row["seconds"] for row in rows]),
    }


def plot(ranks_by_name, summary):
    """For each problem, the ranks of all parameters, of the worst one, and of the likelihood."""
    figure = Figure((2.2 * len(ranks_by_name), 5.4), layout="constrained")
    columns = figure.subplots(3, len(ranks_by_name), sharex=True, squeeze=False).T
    for axes, (name, ranks) in zip(columns, ranks_by_name.items(), strict=True):
        parameters = ranks.drop(columns=LIKELIHOOD, errors="ignore")
        worst = p_values(parameters).idxmin()
        panels = {"all parameters": parameters.to_numpy().ravel(), f"worst: {worst}": ranks[worst]}
        panels |= {LIKELIHOOD: ranks[LIKELIHOOD]} if LIKELIHOOD in ranks else {}
        axes[-1].set_visible(LIKELIHOOD in ranks)
        colour = "C0" if summary["uniform"][name] else "C3"
        for ax, (title, values) in zip(axes, panels.items(), strict=False):
            ax.hist(values, np.linspace(0, DRAWS + 1, 11), color=colour, rwidth=0.9)
            ax.axhspan(*stats.binom.interval(0.99, len(values), 0.1), color="k", alpha=0.15, lw=0)
            ax.set_title(title, fontsize=9)
            ax.tick_params(labelsize=8)
        axes[0].set_title(f"{name}, {len(ranks)} fits\nall parameters", fontsize=9)
    figure.supxlabel(
        f"Rank of the truth among {DRAWS} draws. Grey holds 99% of a uniform's bars.", fontsize=9
    )
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join([*PROBLEMS, BROKEN]))
    parser.add_argument("--replicates", type=int, default=200, help="a quarter as many if broken")
    parser.add_argument("--results", type=Path, default=Path("build/calibration"))
    parser.add_argument("--quick", action="store_true", help="two replicates, which are not kept")
    add_scheduler(parser)
    options = parser.parse_args()
    if unknown := set(options.names) - {*PROBLEMS, BROKEN}:
        parser.error(f"there is no problem {unknown.pop()!r}")
    folder = Path(tempfile.mkdtemp()) if options.quick else options.results
    folder.mkdir(parents=True, exist_ok=True)

    ranks, summaries = {}, {}
    for name in options.names or [*PROBLEMS, BROKEN]:
        count = 0 if options.quick else options.replicates // (4 if name == BROKEN else 1)
        rows = run(name, max(count, 2), folder, options.scheduler)
        ranks[name], summaries[name] = summarise(rows)
    summary = pd.DataFrame.from_dict(summaries, orient="index")
    print(summary.to_string(float_format="{:.3g}".format))
    plot(ranks, summary).savefig(folder / "calibration.png", dpi=80)
    print(f"The rank plots are in {folder / 'calibration.png'}.")
    return int(not options.quick and (summary["uniform"] == (summary.index == BROKEN)).any())


if __name__ == "__main__":
    sys.exit(main())
