"""Independent jobs on all cores. The kernels release the GIL, so threads suffice."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@lru_cache(1)
def _libraries(modules_imported: int) -> ThreadpoolController:
    """Finding them takes milliseconds, and only an import can add one."""
    return ThreadpoolController()


class _BlasLimit:
    """BLAS has one setting for the whole process, so the last thread to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._limit = threading.Lock(), 0, ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(_libraries(len(sys.modules)).limit(limits=1))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.close()


one_blas_thread = _BlasLimit().held


def parallel_map[A, B](
    job: Callable[[A], B], items: Iterable[A], threads: int | None = None
) -> list[B]:
    """``map`` in order, with one BLAS thread a job, so that results do not depend on the cores."""
    pool = ThreadPoolExecutor(threads or available_cores())
    try:
        with one_blas_thread():
            futures = [pool.submit(job, item) for item in items]
            waiting = set(futures)
            while waiting:  # in short waits, since not every system lets Ctrl-C end a long one
                done, waiting = wait(waiting, 0.2, FIRST_EXCEPTION)
                if any(future.exception() for future in done):
                    next(f for f in futures if f in done and f.exception()).result()
            return [future.result() for future in futures]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
