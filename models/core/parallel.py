"""Where independent jobs run: on this machine's threads, or on the workers of a Dask client.

The kernels release the GIL, so threads suffice on one machine. Dask runs again the jobs of a worker
that dies, so a job must depend on nothing but its arguments. Dask is never imported here: whoever
has a client has imported it.
"""

import operator
import os
import pickle
import signal
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from importlib.metadata import version
from types import FrameType
from typing import TYPE_CHECKING, Any

from threadpoolctl import ThreadpoolController

if TYPE_CHECKING:
    from distributed import Client, Future

type Executor = Client | None

# PyTensor cannot build or rewrite graphs in two threads at once.
pytensor_lock = threading.RLock()


@lru_cache(1)
def _threadpool_controller(modules_imported: int) -> ThreadpoolController:
    """Find the loaded thread pools. That takes milliseconds, and only an import can add one."""
    return ThreadpoolController()


class _BlasLimit:
    """A reference-counted limit of one BLAS thread, since the setting is for the whole process."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limit = ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(_threadpool_controller(len(sys.modules)).limit(limits=1))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.close()


one_blas_thread = _BlasLimit().held


@contextmanager
def _deferred_interrupt() -> Iterator[Callable[[], None]]:
    """Hold Ctrl-C back until the end, or until the function that this yields is called.

    Python would raise it anywhere, and inside `threading` that can break a lock.
    """
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield lambda: None
        return
    pending: list[tuple[int, FrameType | None]] = []

    def deliver() -> None:
        while pending:
            handler(*pending.pop())

    signal.signal(signal.SIGINT, lambda number, frame: pending.append((number, frame)))
    try:
        yield deliver
    finally:
        signal.signal(signal.SIGINT, handler)
        deliver()


def parallel_map[A, B](
    job: Callable[[A], B], items: Iterable[A], threads: int | None = None
) -> list[B]:
    """Map in order on threads, each with one BLAS thread, so results do not depend on the cores."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    items = list(items)  # a slow generator must not run while Ctrl-C is held back
    pool = ThreadPoolExecutor(threads or cores or 1)
    with _deferred_interrupt() as deliver_interrupt, one_blas_thread():
        try:
            futures = [pool.submit(job, item) for item in items]
            waiting = set(futures)
            while waiting:
                done, waiting = wait(waiting, 0.1, FIRST_EXCEPTION)
                deliver_interrupt()
                if any(future.exception() for future in done):  # raise the first in order
                    next(f for f in futures if f in done and f.exception()).result()
            return [future.result() for future in futures]
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


MOST_AT_ONCE = 512  # jobs handed to the scheduler, each awaited by a thread

_built: dict[str, object] = {}  # on a worker, what each `Workers` has built there
_PROCESS_ID = uuid.uuid4().hex  # several workers may share one


def check_executor(executor: Executor) -> None:
    if executor is None:
        return
    dask = sys.modules.get("distributed")
    if dask is None or not isinstance(executor, dask.Client):
        raise ValueError(
            f"executor is a {type(executor).__name__}. Pass a Dask client, such as "
            "distributed.Client(address), or leave it out to use this machine's cores."
        )
    if executor.asynchronous or executor.status != "running":
        raise ValueError("The Dask client is closed or asynchronous. Make a new, ordinary one.")


def map_jobs[A, B](job: Callable[[A], B], items: Iterable[A], executor: Executor) -> list[B]:
    """Map in order, on threads or Dask. The job and all it refers to go to each worker once."""
    if executor is None:
        return parallel_map(job, items)
    with Workers(executor, lambda: job) as workers:
        return parallel_map(partial(workers.run, operator.call), items, MOST_AT_ONCE)


def map_fits[A, B](job: Callable[[A], B], items: Iterable[A], executor: Executor) -> list[B]:
    """Map in order over jobs that build or fit models, such as refits and replicates.

    A process runs one at a time, on all its cores. The workers' warnings are raised here.
    """
    if executor is None:
        return [job(item) for item in items]
    outcomes = map_jobs(partial(_run_locked, job), items, executor)
    for _, caught in outcomes:
        for message, category in caught:
            warnings.warn(message, category, stacklevel=3)
    return [result for result, _ in outcomes]


class Workers(AbstractContextManager["Workers"]):
    """A client's workers, each of which calls ``build`` once, and keeps the result for its jobs."""

    def __init__(self, client: "Client", build: Callable[[], object]) -> None:
        check_executor(client)
        self._client, self._name = client, f"terracal-{uuid.uuid4().hex}"
        self._running: set[Future[Any]] = set()
        self._closed = False
        payload = partial(tuple, [version("terracal"), _serialise(build)])
        # As a task, and not scattered, the scheduler can make it again when every worker is lost.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._payload = client.submit(payload, key=self._name)

    def run[B](self, job: Callable[..., B], *arguments: object) -> B:
        """Wait for ``job(built, *arguments)``. It may be called from several threads."""
        work = partial(_run_on_worker, self._name, _serialise((job, arguments)))
        key = f"{job.__name__.strip('_')}-{uuid.uuid4().hex}"
        future: Future[B] = self._client.submit(work, self._payload, key=key)
        self._running.add(future)
        try:
            if self._closed:
                future.cancel()
            return future.result()
        finally:
            self._running.discard(future)

    def gather[B](self, job: Callable[[Any], B]) -> list[B]:
        """Return ``job(built)`` from each process that has called ``build`` and still answers."""
        ask = partial(_run_if_built, self._name, _serialise(job))
        answers = self._client.run(ask, on_error="ignore", callback_timeout=5).values()
        return list(dict(answer for answer in answers if answer).values())

    def __exit__(self, *_: object) -> None:
        self._closed = True
        with suppress(Exception):  # a cluster that has gone must not cost the result
            self._client.cancel([*self._running.copy(), self._payload])
            self._client.run(_forget, self._name, on_error="ignore", callback_timeout=5)


def _serialise(value: object) -> bytes:
    """Pickle to bytes, which the scheduler passes on without importing what is in them."""
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except (TypeError, pickle.PicklingError) as error:
        raise ValueError(
            f"The work cannot be sent to the cluster: {error}. If your own function refers to an "
            "open file, a connection or the client, give it plain arrays instead."
        ) from error


def _run_on_worker(name: str, task: bytes, payload: tuple[str, bytes]) -> Any:
    if name not in _built:
        release, build = payload
        if release != version("terracal"):
            raise ValueError(
                f"A worker has terracal {version('terracal')}, and this machine has {release}. "
                "Install the same on all."
            )
        with pytensor_lock:
            if name not in _built:
                _built[name] = pickle.loads(build)()
    job, arguments = pickle.loads(task)
    with one_blas_thread():
        return job(_built[name], *arguments)


def _run_if_built(name: str, job: bytes) -> tuple[str, Any] | None:
    return (_PROCESS_ID, pickle.loads(job)(_built[name])) if name in _built else None


def _forget(name: str) -> None:
    _built.pop(name, None)


def _run_locked[A, B](job: Callable[[A], B], item: A) -> tuple[B, list[tuple[str, type[Warning]]]]:
    """Run a job under the PyTensor lock, and return its result and its warnings."""
    with pytensor_lock, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        return job(item), [(str(warning.message), warning.category) for warning in caught]
