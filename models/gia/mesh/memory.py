"""Whether a mesh will fit in memory, told before it is made."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np
import psutil

from .triangulation import FINEST_REFINEMENT, count_nodes

# From the peaks of a fit and its map, on two cores: 0.8 GB at 26,012 nodes, and 2.7 GB at 259,212.
# The factor of a mesh of n nodes grows as n log n.
_BASE, _PER_N_LOG_N = 0.6e9, 650
_NEGLIGIBLE = 0.05e9  # a mesh this small is not what exhausts a machine
_ROOT = Path("/")


def require_memory(
    resolution: float, station_resolution: float | None, stations: np.ndarray
) -> None:
    """Refuse a mesh that is too fine for this machine. ``stations`` are unit vectors (n, 3)."""
    memory = memory_limit()

    def fits(coarse: float, fine: float | None) -> bool:
        return _bytes_for(count_nodes(coarse, fine, stations)) <= max(memory - _BASE, _NEGLIGIBLE)

    if fits(resolution, station_resolution):
        return
    coarse, fine = resolution, station_resolution
    while not fits(coarse, None):
        coarse = float(f"{1.1 * coarse:.2g}")
    while fine is not None and (fine <= coarse / FINEST_REFINEMENT or not fits(coarse, fine)):
        fine = 2 * fine if 2 * fine < coarse else None
    nodes = count_nodes(resolution, station_resolution, stations)
    remedy = _arguments(coarse, fine)
    if station_resolution is not None and fine is None:
        remedy += " without station_resolution"
    raise ValueError(
        f"{_arguments(resolution, station_resolution)} makes a mesh of about {nodes.sum():,.0f} "
        f"nodes, which needs about {(_BASE + _bytes_for(nodes)) / 1e9:.1f} GB of memory, and "
        f"there is {memory / 1e9:.1f} GB. Use {remedy}, which fits."
    )


def memory_limit() -> int:
    """The bytes that this process may hold: the machine's, or less in a container or a job."""
    limits = [psutil.virtual_memory().total, *_cgroup_limits()]
    if sys.platform != "win32":
        import resource

        if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            used = psutil.Process().memory_info()
            # Libraries and threads take addresses that they never fill.
            limits.append(max(addresses - (used.vms - used.rss), 0))
    return min(limits)


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's control groups and of their ancestors, in versions 2 and 1."""
    files = {"": "memory.max", "memory": "memory.limit_in_bytes"}
    with suppress(OSError, ValueError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            if controller in files:
                own = PurePosixPath(path.lstrip("/"))
                for group in own, *own.parents:
                    file = _ROOT / "sys/fs/cgroup" / controller / group / files[controller]
                    with suppress(OSError, ValueError):  # no limit is written "max"
                        yield int(file.read_text())


def _bytes_for(nodes: np.ndarray) -> float:
    """For `count_nodes`. Nodes in scattered patches cost half, since separators go round them."""
    covered = nodes[1:] / (3 * nodes[0] * 4.0 ** np.arange(nodes.size - 1))
    n = nodes[0] + nodes[1:] @ (1 + covered) / 2
    return _PER_N_LOG_N * n * np.log(n)


def _arguments(resolution: float, station_resolution: float | None) -> str:
    finer = "" if station_resolution is None else f" with station_resolution={station_resolution:g}"
    return f"resolution={resolution:g}{finer}"
