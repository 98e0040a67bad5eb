"""Files on disk: finding one, telling its kind, refusing a huge or damaged one, and writing one."""

import math
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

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
}
_UNREADABLE = {
    b"CDF\x05": "a CDF-5 file: convert it with `nccopy -k nc4`",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook: save it as .xlsx or .csv",
    b"\x1f\x8b": "compressed with gzip: unpack it",
    b"version https://git-lfs": "a Git LFS pointer, not the data: run `git lfs pull`",
}


def existing(path: FilePath) -> Path:
    """The path of a file on this computer. Addresses are never opened."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"Expected the path of a file, not a {type(path).__name__}.")
    found = Path(path).expanduser()
    if not found.is_file():
        cause = "is a folder" if found.is_dir() else "does not exist"
        raise ValueError(f"{path} {cause}. Pass the path of a file.")
    return found


def kind_of(path: Path) -> str:
    """The format, by the first bytes: extensions such as .grd and .csv promise little."""
    with path.open("rb") as file:
        start = file.read(32)
    if not start:
        raise ValueError(f"{path.name} is empty.")
    for signature, remedy in _UNREADABLE.items():
        if start.startswith(signature):
            raise ValueError(f"{path.name} is {remedy}.")
    return next((kind for kind, marks in _SIGNATURES.items() if start.startswith(marks)), "text")


def check_shape(path: Path, shape: Sequence[int]) -> None:
    """Refuse an array by the shape that its header declares."""
    if math.prod(int(size) for size in shape) > MAX_VALUES:
        raise ValueError(
            f"{path.name} is too large: it declares {' × '.join(f'{s:,}' for s in shape)} values, "
            f"and the limit is {MAX_VALUES:,}. Crop or coarsen it first."
        )


def check_table_size(path: Path, size: int) -> None:
    if size > MAX_TABLE_BYTES:
        raise ValueError(
            f"{path.name} is too large: {size:,} bytes, and the limit for a table is "
            f"{MAX_TABLE_BYTES:,}. Crop it, or save it as GeoTIFF or NetCDF."
        )


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Name the file when a library fails on it. Each library has its own many exceptions."""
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
    """A temporary path beside `path`, which replaces it once the block has succeeded."""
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
    finally:
        temporary.unlink(missing_ok=True)
