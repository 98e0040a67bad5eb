"""The time of small jobs, on a machine whose speed varies."""

import time


def fastest(jobs, repeats=5):
    """The least seconds of each job. They take turns, so that a busy moment favours none."""
    times = {name: [] for name in jobs}
    for _ in range(repeats):
        for name, job in jobs.items():
            began = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - began)
    return {name: min(seconds) for name, seconds in times.items()}
