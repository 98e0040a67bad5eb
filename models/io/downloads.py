"""The case studies' data, which others made, and which is fetched from where they keep it."""

import os
from importlib.resources import files
from pathlib import Path

from ..core.messages import optional

HOST = "https://raw.githubusercontent.com"
# The first prefix of a file's name that matches gives its repository, commit and folder.
_FOLDERS = {
    "kilauea/": "UncertaintyQuantification/MultiCalibration/"
    "a32984eccd26432a939d083160fef471234238f3/real_example/real_data",
    "unimak/unimak_gnss": "uafgeotools/vmod/ce3d9f679d02b2b2dd08dfd0d866095e797eaa0f/examples/gps",
    "unimak/": "uafgeotools/vmod/ce3d9f679d02b2b2dd08dfd0d866095e797eaa0f/examples/insar",
    "campi_flegrei/": "EliTras/VSM_test/3d5a710d10c991170a014382ac89cf45f4317412/USECASE/DATA",
    "gia/Schumacher": "fesmc/FesmData/"
    "75c00f9168f78fe306ed0c04e79f0df749cea40b/Schumacher2018_GIA_GrIS/data",
    "gia/GIA_n100": "fengweiigg/GRACE_Matlab_Toolbox/"
    "377c5c64acad8ace90ab163f722faf76f0ffb7e5/GRACE_data/GIA_files",
    "gia/dsea": "maeveupton/reslr/9522cbf570/inst/extdata",
    "matter_power/": "jibanCat/matter_multi_fidelity_emu/"
    "efb67b05defde890718b020ca368699f68b613c7/data/50_LR_3_HR",
    "matter_power_box100/": "jibanCat/matter_multi_fidelity_emu/e4f8d3119e/data/50_LR_3_HR_box100",
    "antarctica/": "Jonniebarnsley/calibrate-bisicles/7da2ddbaf3fd9ff2750050f7263784592ef307e0",
    "al_5083/": "lanl/SEPIA/309890423a121919dc09a678c65a21748bbefb4b/examples/Al_5083/data",
    "formats/licsbas/": "andwatson/decompose_insar_velocities/74ac5d5642/example/087A_04904_121313",
    "formats/hyp3/": "ASFHyP3/hyp3-mintpy/e08c3c493b/tests/data",
    "formats/isce/": "scottyhq/cov9/ef1618a6ec574ec3fffc473de7d037d16ec269ad/data_8lks",
    "formats/gamma/": "GeoscienceAustralia/PyRate/"
    "3579612cbfec20e43cb2c7b8311c50851ae4fc4a/tests/test_data/small_test/gamma_obs",
    "formats/roi_pac/": "GeoscienceAustralia/PyRate/"
    "3579612cbfec20e43cb2c7b8311c50851ae4fc4a/tests/test_data/small_test/roipac_obs",
    "formats/gnss/cwu": "concord-consortium/geocode/"
    "e54ccff1a93cfbe47ea8bb9f99cffaf181d9b0d2/src/assets/data/seismic",
}


def example_file(name: str) -> Path:
    """Return the path of a case study's file, such as ``"unimak/unimak_asc_ref.csv"``.

    It is taken from the folder that the environment variable ``TERRACAL_DATA`` names, if it is
    there. Otherwise it is downloaded once into the user's cache, and checked against its SHA-256.

    Returns
    -------
    pathlib.Path
        The file as its authors published it, for one of the readers.

    Examples
    --------
    >>> import terracal as tc
    >>> path = tc.example_file("unimak/unimak_gnss_NOAM.txt")
    >>> path.name, path.is_file()
    ('unimak_gnss_NOAM.txt', True)
    """
    folder = os.environ.get("TERRACAL_DATA")
    if folder and (local := Path(folder).expanduser() / name).is_file():
        return local
    remedy = f"put the file at {name} in a folder, and set TERRACAL_DATA to that folder"
    checksum_of = checksums()
    if name not in checksum_of:
        raise FileNotFoundError(f"{name!r} has no public address. If you have it, {remedy}.")
    location = next(location for prefix, location in _FOLDERS.items() if name.startswith(prefix))
    url = f"{HOST}/{location}/{Path(name).name}"
    pooch = optional("pooch", "studies", f"Unless you {remedy}, fetching it")
    target = pooch.os_cache("terracal") / name
    try:
        return Path(pooch.retrieve(url, checksum_of[name], target.name, target.parent))
    except OSError as error:  # which includes the errors of the requests package
        raise ConnectionError(
            f"Could not download {url} ({type(error).__name__}). If you are offline, {remedy}."
        ) from None


def checksums() -> dict[str, str]:
    lines = files(__package__).joinpath("checksums.txt").read_text("utf-8").splitlines()[1:]
    return {name: checksum for checksum, name in map(str.split, lines)}
