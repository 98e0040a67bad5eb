"""Bayesian calibration of Earth models.

The public names are those in ``__init__.pyi``. Each is imported on first use, so that the
command line and the readers start without PyMC. Everything else is private.
"""

import os
import shlex
import tempfile

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# Numba and PyTensor keep their compiled code under the home folder, and stop if they cannot.
if not os.access(os.path.expanduser("~"), os.W_OK):  # noqa: PTH111 (pathlib's raises without a home)
    _cache = tempfile.TemporaryDirectory(prefix="terracal-")
    os.environ.setdefault("NUMBA_CACHE_DIR", _cache.name)
    _flags = f"base_compiledir={shlex.quote(_cache.name)}", os.environ.get("PYTENSOR_FLAGS")
    os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, _flags))  # of two, the later one holds
