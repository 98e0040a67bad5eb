"""Student's errors against normal ones, on real GPS stations.

python benchmarks/bad_stations.py [held_out] [spoilt] [--stations N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from gia import inputs
from scipy import stats

import terracal as tc
from terracal.priors.student import ERRORS, LeftOut

FOLDS, SPOILT_BY = 5, 10.0
REGION = {"lon": (-10, 45), "lat": (48, 75)}  # northern Europe


def fitted(stations, prior_mean, **options):
    model = tc.gia_model(stations, prior_mean, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tc.FitWarning)
        fit = tc.fit(model, seed=1, progressbar=False, log_likelihood=False)
    return model, fit, " ".join(str(each.message) for each in caught)


def held_out(_):
    """Each fifth of the stations, predicted from a fit to the others."""
    stations, prior_mean = inputs()
    folds = np.random.default_rng(0).permutation(len(stations)) % FOLDS
    for errors in ERRORS:
        parts = []
        for fold in range(FOLDS):
            model, fit, _ = fitted(stations[folds != fold], prior_mean, errors=errors)
            field = model.predict(fit, new := stations[folds == fold])
            noise = new["sd"] ** 2 + float((fit.posterior["site_sd"] ** 2).mean())
            parts.append([new["rate"] - field["mean"].values, field["sd"].values ** 2, noise])
        each = LeftOut(*np.hstack(parts))
        z, scores = each.normal_score(), each.log_density()
        if errors == "normal":
            sd = np.sqrt(each.normal + each.noise)
            z, scores = each.error / sd, stats.norm.logpdf(each.error, 0, sd)
        half, most = (np.mean(abs(z) < stats.norm.ppf(0.5 + p / 2)) for p in (0.5, 0.95))
        print(
            f"{errors}: 50% cover {half:.1%}, 95% cover {most:.1%}, log score {scores.mean():.3f}, "
            f"RMSE {np.sqrt(np.mean(each.error**2)):.3f}",
            flush=True,
        )


def spoilt(count):
    """One station at a time: half are the loneliest, and half are drawn at random."""
    stations, prior_mean = inputs()
    lon = (stations["lon"] + 180) % 360 - 180
    stations = stations[lon.between(*REGION["lon"]) & stations["lat"].between(*REGION["lat"])]
    stations, rng = stations.reset_index(drop=True), np.random.default_rng(0)

    def result(table, errors):
        model, fit, said = fitted(
            table, prior_mean, resolution=4, station_resolution=0.5, errors=errors
        )
        return model.predict(fit, stations)["mean"].values, said, model.leave_one_out(fit)

    clean = {errors: result(stations, errors) for errors in ERRORS}
    loneliness = clean["normal"][2]["residual_sd"] ** 2 - stations["sd"] ** 2
    order, rows = np.argsort(-loneliness.to_numpy()), []
    for row in [*order[: count // 2], *rng.choice(order[count // 2 :], count - count // 2, False)]:
        bad = stations.copy()
        bad.loc[row, "rate"] += SPOILT_BY * rng.choice([-1, 1])
        rows.append({"station": stations["name"][row], "sd": stations["sd"][row]})
        for errors in ERRORS:
            field, said, _ = result(bad, errors)
            rows[-1][f"{errors}: moved"] = abs(field - clean[errors][0]).max()
            rows[-1][f"{errors}: named"] = f"row {row} " in said
        print(rows[-1], flush=True)
    print(f"Of {len(stations)} stations:", pd.DataFrame(rows).round(2).to_string(), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="+", choices=["held_out", "spoilt"])
    parser.add_argument("--stations", type=int, default=30, help="how many to spoil")
    options = parser.parse_args()
    for name in options.cases:
        globals()[name](options.stations)
