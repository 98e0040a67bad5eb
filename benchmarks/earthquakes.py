"""The data of three real earthquakes."""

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
