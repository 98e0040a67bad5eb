"""All of a fit's evaluations of its density, as jobs that can be moved, repeated and kept.

A job is a function ``job(density, *arguments)`` that returns a tuple of arrays or numbers, and
depends on nothing else. So it gives the same on any worker, and a fit that starts again need only
look up the results that it had.

A climb is done in slices. It pauses with a record of the evaluations so far, and goes on by
starting again, with those read from the record. That needs no access to the state of SciPy's
optimiser, and where the pauses fall has no effect on the result.
"""

import hashlib
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import astuple, dataclass, field, is_dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from ...core.likelihood import observed_values
from ...core.parallel import MOST_AT_ONCE, Executor, Workers, parallel_map
from ...core.user_code import Runs
from ..log_density import Density, LogDensity, Posterior, Window, Windowed
from .checkpoints import Arrays, Checkpoint

type Result = Sequence[ArrayLike]
type Job = Callable[..., Result]

_SLICE_SECONDS = 20.0


@dataclass(frozen=True, eq=False)
class Jobs:
    """Runs jobs on one posterior. It is that density too, with each evaluation a job."""

    posterior: Posterior
    workers: Workers | None = None
    checkpoint: Checkpoint | None = None
    label: str = ""  # tells apart the densities that share a checkpoint
    stopped: threading.Event = field(default_factory=threading.Event)
    window: Window | None = None

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = self.run(_evaluate, point)
        return float(logp), gradient

    @property
    def cheap(self) -> np.ndarray:
        return self.posterior.cheap

    def height(self, point: np.ndarray) -> float:
        """The log-density alone, which may cost a third as much."""
        return float(self.run(_height, point)[0])

    def gradients(self, points: np.ndarray, outside: float) -> np.ndarray:
        """At each of the points, with ``outside`` where the density is zero."""
        heights, gradients = zip(*self.map(self, points), strict=True)
        return np.where(np.isfinite(heights)[:, None], gradients, outside)

    def run(self, job: Job, *arguments: object, sliced: bool = True) -> Arrays:
        """Wait for a job's result. It may be called from several threads."""
        if self.workers is None and self.checkpoint is None:
            return _as_arrays(self.run_afresh(job, *arguments))
        key = (
            f"{job.__name__}-{_digest((self.label, arguments, *filter(None, [self.window]))).hex()}"
        )
        kept, record_key = self.checkpoint, f"{key}-tape"  # as files have it
        if kept and (result := kept.get(key)):
            return result
        seconds = _SLICE_SECONDS if sliced else None
        record = (kept and kept.get(record_key)) or ()
        while True:
            finished, record = self.run_afresh(_slice, job, arguments, record, seconds)
            if kept:
                kept.put(key if finished else record_key, record, replacing=record_key)
            if finished:
                return record

    def run_afresh[B](self, job: Callable[..., B], *arguments: object) -> B:
        """Run a job in one piece, whatever the checkpoint holds."""
        if self.window:
            job, arguments = _within, (self.window, job, *arguments)
        if self.workers is None:
            return job(self._stoppable, *arguments)
        return self.workers.run(job, *arguments)

    def kept(self, name: str, stage: Callable[[], Arrays]) -> Arrays:
        """A stage's result, kept whole: another processor would redo it with other rounding."""
        if self.checkpoint is None:
            return stage()
        if (result := self.checkpoint.get(name)) is None:
            self.checkpoint.put(name, result := stage())
        return result

    def map[A, B](self, task: Callable[[A], B], items: Iterable[A]) -> list[B]:
        """``map`` for tasks that run jobs: as many at once as there is room for."""
        return parallel_map(task, items, MOST_AT_ONCE if self.workers else None)

    def black_box_runs(self, density: LogDensity) -> list[Runs]:
        """The runs of its black boxes so far, here and on the workers."""
        runs = [replace(each) for each in density.black_boxes]
        if runs and self.workers:
            with suppress(Exception):  # a cluster that has gone must not cost the result
                runs += (Runs(*row) for row in chain(*self.workers.gather(_runs_so_far)))
        return runs

    def stop(self) -> None:
        """End the jobs that other threads are still running, as after Ctrl-C."""
        self.stopped.set()

    @property
    def _stoppable(self) -> Posterior:
        return _Stoppable(self.posterior, self.stopped)


@dataclass(frozen=True)
class _Stoppable:
    _posterior: Posterior
    _stopped: threading.Event

    @property
    def cheap(self) -> np.ndarray:
        return self._posterior.cheap

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        return self._unless_stopped(self._posterior, point)

    def given(self, point: np.ndarray, compiled: bool = False) -> Density:
        return partial(self._unless_stopped, self._posterior.given(point, compiled))

    def _unless_stopped(self, density: Density, point: np.ndarray) -> tuple[float, np.ndarray]:
        if self._stopped.is_set():
            raise InterruptedError
        return density(point)


@contextmanager
def open_jobs(
    density: LogDensity, executor: Executor, checkpoint: Checkpoint | None
) -> Iterator[Jobs]:
    """Jobs on ``density``, or on the like that each worker makes."""
    with ExitStack() as stack:
        workers = None
        if executor is not None:
            build = partial(LogDensity, density.model)
            workers = stack.enter_context(Workers(executor, build))
        if checkpoint:
            stack.callback(checkpoint.flush)
        jobs = Jobs(density, workers, checkpoint, str(observed_values(density.model).size))
        stack.callback(jobs.stop)
        yield jobs


class _PauseError(Exception):
    pass


class _Recorded:
    """A posterior that evaluates each point once, and pauses some ``seconds`` after the first."""

    def __init__(self, density: Posterior, record: Arrays, seconds: float) -> None:
        self._density, self._seconds, self._deadline = density, seconds, np.inf
        self._rows = {key.tobytes(): row for key, row in zip(*record, strict=True)}
        self.cheap, self.given = density.cheap, density.given

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        key = _digest(point)
        if key not in self._rows:
            if (now := time.monotonic()) > self._deadline:
                raise _PauseError
            self._deadline = min(self._deadline, now + self._seconds)
            self._rows[key] = np.append(*self._density(point))
        return float(self._rows[key][0]), self._rows[key][1:].copy()

    @property
    def record(self) -> Arrays:
        keys = np.frombuffer(b"".join(self._rows), np.uint8).reshape(len(self._rows), -1)
        return keys, np.array(list(self._rows.values()))


def _slice(
    density: Posterior, job: Job, arguments: Sequence[object], record: Arrays, seconds: float | None
) -> tuple[bool, Arrays]:
    """Whether the job has finished, and its result if so, or else its record."""
    recorded = _Recorded(density, record, seconds or 0.0)
    try:
        return True, _as_arrays(job(density if seconds is None else recorded, *arguments))
    except _PauseError:
        return False, recorded.record


def _within[B](
    posterior: Posterior, window: Window, job: Callable[..., B], *arguments: object
) -> B:
    return job(Windowed(posterior, window), *arguments)


def _runs_so_far(density: LogDensity) -> list[tuple]:
    """As tuples, since `Runs` leave their counts behind when they travel."""
    return [astuple(runs) for runs in density.black_boxes]


def _height(posterior: Posterior, point: np.ndarray) -> tuple[float]:
    return (posterior.given(point)(point[posterior.cheap])[0],)


def _evaluate(density: Density, point: np.ndarray) -> tuple[float, np.ndarray]:
    return density(point)


def _as_arrays(values: Result) -> Arrays:
    return tuple(np.asarray(value) for value in values)


def _digest(value: object) -> bytes:
    """A hash of arrays, numbers and text, and of sequences, dicts and dataclasses of them."""
    if is_dataclass(value) and not isinstance(value, type):
        value = astuple(value)
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, tuple | list):
        content = b"".join(map(_digest, value))
    else:
        content = np.asarray(value).tobytes()
    return hashlib.blake2b(content, digest_size=16).digest()
