"""`tc.fault` on three real earthquakes, with the default priors."""

import argparse
import time

import arviz as az

import terracal as tc


def file(name):
    return tc.example_file(f"earthquakes/{name}")


def laquila():
    return {
        track: tc.read_insar(file(f"laquila_{track}.csv"), units="m", positive="toward")
        for track in ("ascending", "descending")
    }


def pishan():
    return {
        track: tc.read_insar(file(f"pishan_{track}_cropped.okinv"), crs="EPSG:32643")
        for track in ("asc", "dsc")
    }


def parkfield():
    return {"gnss": tc.read_stations(file("Houlie_et_al_2014.txt"))}


EARTHQUAKES = {read.__name__: read for read in (laquila, pishan, parkfield)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(EARTHQUAKES))
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    for name in options.names or EARTHQUAKES:
        began = time.process_time()
        fit = tc.fit(tc.multi_source_model(EARTHQUAKES[name](), tc.fault), seed=options.seed)
        print(f"{name}: {time.process_time() - began:.0f} s of one core")
        print(az.summary(fit, var_names=["strike", "dip", "rake", "magnitude"], round_to=2))
        print(fit["nodal_planes"].dataset[["weight", "strike", "dip", "rake"]].to_dataframe())


if __name__ == "__main__":
    main()
