"""Checks that refuse work before it starts, if this machine's memory cannot hold it."""

import numpy as np
import psutil


def fits_in_memory(size: float) -> bool:
    """Tell whether this process can have ``size`` more bytes."""
    if size > psutil.virtual_memory().total:
        return False
    try:
        np.empty(int(size), np.uint8)  # touches no page, but meets any limit on the process
    except MemoryError:
        return False
    return True


def require_memory(size: float, work: str, remedy: str) -> None:
    """Refuse ``work``, the subject of a sentence, unless its ``size`` in bytes fits."""
    if not fits_in_memory(size):
        total = psutil.virtual_memory().total
        limit = (
            "the machine has" if size > total else "this process may not use all of the machine's"
        )
        raise ValueError(
            f"{work} needs about {size / 1e9:,.1f} GB of memory, and {limit} "
            f"{total / 1e9:,.1f} GB. {remedy}"
        )
