"""The data of five real earthquakes."""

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


def illapel():
    """Ten stations on the coast beside an offshore thrust, from the USGS's neic-finitefault."""
    return {"gnss": tc.read_stations(tc.example_file("slip/illapel/gnss_data"))}


def maule():
    """Thirteen stations, from the example of Geodetic_Inversion_Package_with_Matlab."""
    columns = ["lon", "lat", "east", "north", "rate", "east_sd", "north_sd", "sd", ""]
    path = tc.example_file("slip/maule/gps.lldet")
    return {"gnss": tc.read_stations(path, columns=columns, units="mm")}
