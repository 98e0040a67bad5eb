"""Bayesian calibration of Earth models.

The public names are those in ``__init__.pyi``. Each is imported on first use, so that the
command line and the readers start without PyMC. Everything else is private.
"""

import atexit
import logging
import os
import shlex
import shutil
import sys
import tempfile
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _folder(variable: str, default: str) -> Path:
    # Path.expanduser would raise for a user who has no home, as in some containers.
    return Path(os.path.expanduser(os.environ.get(variable) or default))  # noqa: PTH111


def _is_writable(folder: Path) -> bool:
    """Or can be made. Found by trying, since os.access overlooks Windows's permissions."""
    with suppress(OSError, StopIteration):
        if not str(folder).startswith("~"):
            probe = next(p for p in (folder, *folder.parents) if p.exists()) / os.urandom(8).hex()
            probe.mkdir()
            probe.rmdir()
            return True
    return False


def _numba_has_a_folder() -> bool:
    user = {
        "win32": _folder("LOCALAPPDATA", "~"),
        "darwin": _folder("HOME", "~") / "Library/Caches",
    }.get(sys.platform, _folder("XDG_CACHE_HOME", "~/.cache"))
    numba = sys.modules.get("numba")
    chosen = numba.config.CACHE_DIR if numba else os.environ.get("NUMBA_CACHE_DIR")
    if (chosen and _is_writable(Path(chosen))) or _is_writable(user / "numba"):
        return True
    specs = map(find_spec, (__name__, "arviz_stats"))  # ArviZ caches kernels too
    packages = [Path(spec.origin).parent for spec in specs if spec and spec.origin]
    return all(_is_writable(package / "__pycache__") for package in packages)


def _pytensor_has_a_folder() -> bool:
    default = _folder("HOME", "~") / ".pytensor"
    if sys.platform == "win32":
        default = _folder("LOCALAPPDATA", "~") / "PyTensor"
    if "pytensor" in sys.modules or _is_writable(default):
        return True
    settings = os.environ.get("PYTENSOR_FLAGS", "")
    for file in os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep):
        with suppress(OSError, RuntimeError):
            settings += Path(file).expanduser().read_text(errors="replace")
    return "base_compiledir" in settings


def _matplotlib_has_a_folder() -> bool:
    folders = [_folder("HOME", "~") / ".matplotlib"]
    if sys.platform == "linux":
        bases = _folder("XDG_CONFIG_HOME", "~/.config"), _folder("XDG_CACHE_HOME", "~/.cache")
        folders = [base / "matplotlib" for base in bases]
    is_settled = "matplotlib" in sys.modules or os.environ.get("MPLCONFIGDIR")
    return bool(is_settled) or all(map(_is_writable, folders))


def _lend_folders() -> None:
    """Give a private, temporary cache to each library that has nowhere to write its own.

    Numba and PyTensor would raise on import. Child processes inherit the settings.
    """
    served = {
        "NUMBA_CACHE_DIR": _numba_has_a_folder(),
        "PYTENSOR_FLAGS=base_compiledir": _pytensor_has_a_folder(),
        "MPLCONFIGDIR": _matplotlib_has_a_folder(),
    }
    if all(served.values()):
        return
    try:
        folder = Path(tempfile.mkdtemp(prefix="terracal-"))
    except OSError:  # the readers still work, and the others say what they lack
        return
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    for_numba, for_pytensor, for_matplotlib = served.values()
    if not for_numba and "numba" in sys.modules:
        sys.modules["numba"].config.CACHE_DIR = str(folder / "numba")
    elif not for_numba:
        os.environ["NUMBA_CACHE_DIR"] = str(folder / "numba")
    if not for_pytensor:
        flag = f"base_compiledir={shlex.quote(str(folder / 'pytensor'))}"
        os.environ["PYTENSOR_FLAGS"] = f"{os.environ.get('PYTENSOR_FLAGS', '')},{flag}".lstrip(",")
    if not for_matplotlib:
        os.environ["MPLCONFIGDIR"] = str(folder / "matplotlib")
    logging.getLogger(__name__).warning(
        "terracal: the usual cache folders are read-only, so each run makes its caches again. "
        "To keep them, name a writable folder in %s.",
        ", ".join(setting for setting, is_served in served.items() if not is_served),
    )


_lend_folders()
