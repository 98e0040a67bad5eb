"""All of a fit's evaluations of its density, as jobs that can be moved, repeated and kept.

A job is a function ``job(density, *arguments)`` that returns a tuple of arrays or numbers, and
depends on nothing else. So it gives the same on any worker, and a fit that starts again need only
look up the results that it had.
"""

import hashlib
import threading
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


@dataclass(frozen=True, eq=False)
class Jobs:
    """A runner of jobs on one posterior. It is that density too, with each evaluation a job."""

    posterior: Posterior
    workers: Workers | None = None
    checkpoint: Checkpoint | None = None
    label: str = ""  # tells apart the densities that share a checkpoint
    stopped: threading.Event = field(default_factory=threading.Event)
    window: Window | None = None
    threads: int | None = None  # by default, one for each core

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = self.run(_evaluate, point)
        return float(logp), gradient

    @property
    def cheap(self) -> np.ndarray:
        return self.posterior.cheap

    def log_density(self, point: np.ndarray) -> float:
        """Return the log-density without its gradient, which may cost a third as much."""
        return float(self.run(_log_density, point)[0])

    def gradients(self, points: np.ndarray, outside: float) -> np.ndarray:
        """Return the gradient at each point, or ``outside`` where the density is zero."""
        log_densities, gradients = zip(*self.map(self, points), strict=True)
        return np.where(np.isfinite(log_densities)[:, None], gradients, outside)

    def run(self, job: Job, *arguments: object) -> Arrays:
        """Return a job's result, from the checkpoint if it is there. Any thread may call this."""

        def result() -> Arrays:
            return tuple(map(np.asarray, self.run_afresh(job, *arguments)))

        if self.checkpoint is None:
            return result()
        digest = _digest((self.label, arguments, self.window or ()))
        return self.checkpointed(f"{job.__name__}-{digest.hex()}", result)

    def run_afresh[B](self, job: Callable[..., B], *arguments: object) -> B:
        """Run a job, whatever the checkpoint holds."""
        if self.window:
            job, arguments = _within, (self.window, job, *arguments)
        if self.workers is None:
            return job(self._stoppable, *arguments)
        return self.workers.run(job, *arguments)

    def checkpointed(self, name: str, stage: Callable[[], Arrays]) -> Arrays:
        """Return a stage's result from the checkpoint, or run it and put it there.

        A stage of many jobs is kept whole too, since another processor would round it otherwise.
        """
        if self.checkpoint is None:
            return stage()
        if (result := self.checkpoint.get(name)) is None:
            self.checkpoint.put(name, result := stage())
        return result

    def map[A, B](self, task: Callable[[A], B], items: Iterable[A]) -> list[B]:
        """Map tasks that run jobs, as many at once as the cores or the workers have room for."""
        return parallel_map(task, items, MOST_AT_ONCE if self.workers else self.threads)

    def black_box_runs(self, density: LogDensity) -> list[Runs]:
        """Return the runs of the black boxes so far, here and on the workers."""
        runs = [replace(box) for box in density.black_boxes]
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

    def given(self, point: np.ndarray) -> Density:
        return partial(self._unless_stopped, self._posterior.given(point))

    def _unless_stopped(self, density: Density, point: np.ndarray) -> tuple[float, np.ndarray]:
        if self._stopped.is_set():
            raise InterruptedError
        return density(point)


@contextmanager
def open_jobs(
    density: LogDensity, executor: Executor, checkpoint: Checkpoint | None
) -> Iterator[Jobs]:
    """Open a runner of jobs on ``density``, or on the copy that each worker builds."""
    with ExitStack() as stack:
        workers = None
        if executor is not None:
            build = partial(LogDensity, density.model)
            workers = stack.enter_context(Workers(executor, build))
        if checkpoint:
            stack.callback(checkpoint.flush)
        label = str(observed_values(density.model).size)
        # Threads that only pass the GIL back and forth take half as long again as one does.
        jobs = Jobs(density, workers, checkpoint, label, threads=1 if density.is_small else None)
        stack.callback(jobs.stop)
        yield jobs


def _within[B](
    posterior: Posterior, window: Window, job: Callable[..., B], *arguments: object
) -> B:
    return job(Windowed(posterior, window), *arguments)


def _runs_so_far(density: LogDensity) -> list[tuple]:
    """Return tuples, since `Runs` lose their counts when they are pickled."""
    return [astuple(runs) for runs in density.black_boxes]


def _log_density(posterior: Posterior, point: np.ndarray) -> tuple[float]:
    return (posterior.given(point)(point[posterior.cheap])[0],)


def _evaluate(density: Density, point: np.ndarray) -> tuple[float, np.ndarray]:
    return density(point)


def _digest(value: object) -> bytes:
    """Hash arrays, numbers and text, and sequences and dataclasses of them."""
    if is_dataclass(value) and not isinstance(value, type):
        value = astuple(value)
    if isinstance(value, tuple | list):
        content = b"".join(map(_digest, value))
    else:
        content = np.asarray(value).tobytes()
    return hashlib.blake2b(content, digest_size=16).digest()
