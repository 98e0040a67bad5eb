"""Files on disk: finding one, telling its kind, refusing a huge or damaged one, and writing one."""

import math
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..core.memory import require_memory
from ..core.types import FilePath

MAX_VALUES = 250_000_000  # a Sentinel-1 frame at 40 m has about 45 million pixels
MAX_TABLE_BYTES = 1_000_000_000
NETCDF_KINDS = ("netcdf3", "hdf5")

_SIGNATURES = {
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "netcdf3": (b"CDF\x01", b"CDF\x02"),
    "hdf5": (b"\x89HDF",),
    "matlab": (b"MATLAB 5.0 MAT",),
    "matlab-hdf5": (b"MATLAB 7.3 MAT",),
    "workbook": (b"PK\x03\x04",),
    "vrt": (b"<VRTDataset",),
}
_HEADERS = {".xml": "isce", ".rsc": "roi_pac", ".hdr": "envi"}  # beside a raw raster
_UNREADABLE = {
    b"CDF\x05": "a CDF-5 file: convert it with `nccopy -k nc4`",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook: save it as .xlsx or .csv",
    b"\x1f\x8b": "compressed with gzip: unpack it",
    b"version https://git-lfs": "a Git LFS pointer, not the data: run `git lfs pull`",
}


def existing(path: FilePath) -> Path:
    """Return the path of a file that exists on this computer. URLs are never opened."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"Expected the path of a file, not a {type(path).__name__}.")
    file = Path(path).expanduser()
    if not file.is_file():
        cause = "is a folder" if file.is_dir() else "does not exist"
        raise ValueError(f"{path} {cause}. Pass the path of a file.")
    return file


def kind_of(path: Path) -> str:
    """Identify the format by its magic bytes or header file. Extensions like .grd are vague."""
    with path.open("rb") as file:
        start = file.read(1 << 16)
    if not start:
        raise ValueError(f"{path.name} is empty.")
    for signature, remedy in _UNREADABLE.items():
        if start.startswith(signature):
            raise ValueError(f"{path.name} is {remedy}.")
    if start.startswith(b"PK") and start[30:].startswith(b"arr_0.npy"):
        return "kite"
    bare = re.sub(rb"^(?:\xef\xbb\xbf)?(?:\s*<\?xml[^>]*>)?\s*(?=<VRT)", b"", start)
    for kind, signatures in _SIGNATURES.items():
        if bare.startswith(signatures):
            return kind
    return "text" if _is_text(start) else _raw_kind(path)


def _is_text(start: bytes) -> bool:
    """Tell whether bytes are plainly text, in any encoding. Raw numbers hold control codes."""
    counts = np.bincount(np.frombuffer(start, np.uint8), minlength=256)
    frequencies = counts / (counts[1:].sum() or 1)
    is_legible = frequencies[9:127].sum() > 0.8 or frequencies[48:58].sum() > 0.2
    control = frequencies[1:9].sum() + frequencies[14:26].sum()
    return bool(is_legible and control < 0.01 and len(set(start)) > 5)  # or it is one number


def _raw_kind(path: Path) -> str:
    for suffix, kind in _HEADERS.items():
        header = path.with_name(path.name + suffix)
        if header.is_file():
            # MintPy leaves a ROI_PAC header beside GAMMA's rasters.
            is_from_mintpy = kind == "roi_pac" and re.search(
                rb"(?im)^PROCESSOR\s+gamma", header.read_bytes()
            )
            return "gamma" if is_from_mintpy and gamma_parameters(path, "DEM_projection") else kind
    if path.with_suffix(".hdr").is_file() and path.suffix != ".hdr":
        return "envi"
    return "gamma" if gamma_parameters(path, "DEM_projection") else "text"


def data_of(path: Path) -> Path:
    """Return the data file that a header file describes. Return any other file as it is."""
    if path.name.endswith((".par", "_par")):
        raise ValueError(f"{path.name} is GAMMA's header. Pass the raster that it describes.")
    beside = {".hdr": ("", ".img", ".dat", ".bin"), ".yml": (".npz",), ".xml": ("",), ".rsc": ("",)}
    candidates = (path.with_name(path.stem + end) for end in beside.get(path.suffix, ()))
    return next((file for file in candidates if file.is_file()), path)


def gamma_parameters(path: Path, key: str) -> dict[Path, dict[str, str]]:
    """Return the entries of each GAMMA parameter file in this file's folder that has this key."""
    entries_by_file = {}
    for file in sorted(path.parent.glob("*[._]par")):
        if file.is_file() and file != path and file.stat().st_size < 1 << 20:
            entries = dict(re.findall(r"(?m)^(\w+):[ \t]*(.*\S)", file.read_text("latin-1")))
            if key in entries:
                entries_by_file[file] = entries
    return entries_by_file


def split_layer(name: FilePath) -> tuple[Path, str | None]:
    """Split ``FILE`` or ``FILE:NAME`` into the file and its band or variable."""
    file, _, variable = str(name).rpartition(":")
    if not Path(name).expanduser().is_file() and Path(file).expanduser().is_file():
        return data_of(existing(file)), variable
    return data_of(existing(name)), None


def check_shape(
    path: Path, shape: Sequence[int], remedy: str = "Crop or coarsen it first."
) -> None:
    """Refuse an array by its shape, before it is read."""
    count = math.prod(int(size) for size in shape)
    shape_text = " × ".join(f"{s:,}" for s in shape)
    if count > MAX_VALUES:
        raise ValueError(
            f"{path.name} is too large: it has {shape_text} values to read, and the limit is "
            f"{MAX_VALUES:,}. {remedy}"
        )
    require_memory(16 * count, f"{path.name}, with {shape_text} values to read,", remedy)


def check_length(path: Path, expected: int) -> None:
    """Refuse a raw raster that is not as long as its header says."""
    if (size := path.stat().st_size) != expected:
        cause = "cut short" if size < expected else "another raster than the header's"
        raise ValueError(
            f"{path.name} has {size:,} bytes, where its header describes {expected:,}. It may be "
            f"{cause}."
        )


def check_table_size(path: Path, size: int) -> None:
    if size > MAX_TABLE_BYTES:
        raise ValueError(
            f"{path.name} is too large: {size:,} bytes, and the limit for a table is "
            f"{MAX_TABLE_BYTES:,}. Crop it, or save it as GeoTIFF or NetCDF."
        )


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn a library's many kinds of exception into a ValueError that names the file."""
    try:
        yield
    except (ImportError, MemoryError, Warning):
        raise
    except Exception as error:
        if isinstance(error, ValueError) and str(error).startswith(path.name):
            raise
        raise ValueError(
            f"{path.name} cannot be read as {kind}; it may be damaged or cut short ({error})."
        ) from error


@contextmanager
def atomic(path: FilePath) -> Iterator[Path]:
    """Write atomically: yield a temporary path, which replaces `path` if the block succeeds."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise ValueError(f"{path} is a folder. Give the name of a file.")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    except OSError as error:
        refusal = OSError(error.errno, error.strerror or str(error), str(path))
        refusal.add_note("Nothing was written there, and any earlier file is as it was.")
        raise refusal from None
    finally:
        temporary.unlink(missing_ok=True)
