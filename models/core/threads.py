"""Independent jobs on all cores. The kernels release the GIL, so threads suffice."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_limits


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def parallel_map[A, B](job: Callable[[A], B], items: Iterable[A]) -> list[B]:
    """``map`` in order, with one BLAS thread a job, so that results do not depend on the cores."""
    pool = ThreadPoolExecutor(available_cores())
    try:
        with threadpool_limits(1):
            return list(pool.map(job, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
