"""Replicates of a simulation and its fit, on this machine or on a Dask cluster."""

from itertools import batched

from terracal.cli.commands import connect
from terracal.core.parallel import map_fits

_EACH_WORKER = 8  # replicates in a batch, so that few workers wait for its slowest


def add_scheduler(parser):
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="run replicates on this Dask scheduler's workers"
    )


def each_replicate(job, seeds, scheduler):
    """``job(seed)`` for each in order, a batch at a time, so that the caller can keep them."""
    with connect(scheduler) as client:
        size = _EACH_WORKER * len(client.nthreads()) if client else 1
        for batch in batched(seeds, max(size, 1)):
            yield from map_fits(job, batch, client)
