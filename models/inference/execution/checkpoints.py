"""A file of the results that a fit has so far, from which the same fit can go on."""

import hashlib
import json
import os
import tempfile
import threading
import time
import warnings
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ...core.likelihood import observed_values
from ...core.model import CalibrationModel, added_names, internals
from ...core.types import FilePath
from ...io.files import atomic
from ...priors.encoding import NotEncodableError, encode
from ...priors.parameters import USER, Choice, describe

type Arrays = tuple[np.ndarray, ...]
type Options = Mapping[str, int | str | None]

_HEADER = "terracal_checkpoint"
_SECONDS_BETWEEN_WRITES = 2.0
_SHARE_OF_TIME_WRITING = 0.03


class OtherFitError(ValueError):
    """The checkpoint is sound, but of another fit."""


class Checkpoint:
    """A store of arrays by key, in a NumPy archive that is replaced whole. Any thread may use it.

    ``seed`` is the given one, or else that of the fit which is resumed, or None.
    """

    def __init__(
        self, path: FilePath, model: CalibrationModel, options: Options, seed: int | None
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"checkpoint is {path!r}. Give the name of a file.")
        self._path, self.seed = Path(path).expanduser().resolve(), seed
        self._entries: dict[str, Arrays] = {}
        self._lock, self._due, self._unwritten = threading.Lock(), 0.0, False
        chosen = internals(model).parameters.chosen
        self._header: dict[str, Any] = {
            "release": version("terracal"),
            "data": hashlib.sha256(observed_values(model).tobytes()).hexdigest(),
            "priors": {name: _prior(choice) for name, choice in chosen.items()},
            "added": added_names(model),
            "options": {k: v if v is None or k == "method" else int(v) for k, v in options.items()},
        }
        if self._path.is_file():
            self._resume(self._read())
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._path.parent).close()
        except OSError as error:
            raise ValueError(
                f"Cannot write the checkpoint {path}: {error.strerror}. Choose another path."
            ) from None
        if self._path.is_dir():
            raise ValueError(f"The checkpoint {path} is a folder. Give the name of a file.")

    def begin(self, seed: int, signature: np.ndarray) -> None:
        """Make the last check that an earlier fit is this one, and write the file.

        ``signature`` is the log-density and its gradient at a fixed point. It tells apart what the
        header cannot: coordinates, settings, the forward function and the content of added terms.
        """
        (earlier,) = self._entries.setdefault("probe", (signature,))
        close = {"rtol": 1e-7, "atol": 1e-10 * np.abs(signature[1:]).max()}
        if earlier.shape != signature.shape or not np.allclose(earlier, signature, **close):
            raise self._refusal("another posterior: its data, settings, priors or functions differ")
        self._header["seed"] = seed
        self._write()

    def get(self, key: str) -> Arrays | None:
        return self._entries.get(key)

    def put(self, key: str, arrays: Arrays) -> None:
        with self._lock:
            self._entries[key], self._unwritten = arrays, True
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        with self._lock:
            try:
                if self._unwritten:
                    self._write()
            except OSError as error:  # a full disk must not end the fit
                message = f"The checkpoint {self._path} is not up to date: {error.strerror}."
                warnings.warn(message, stacklevel=1)

    def _write(self) -> None:
        began = time.monotonic()
        self._due = began + _SECONDS_BETWEEN_WRITES
        members: dict[str, Any] = {_HEADER: json.dumps(self._header)}
        for key, arrays in self._entries.items():
            members |= {f"{key}/{index}": array for index, array in enumerate(arrays)}
        with atomic(self._path) as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, **members)
        self._unwritten = False
        self._due += (time.monotonic() - began) / _SHARE_OF_TIME_WRITING

    def _read(self) -> dict[str, Any]:
        try:
            with self._path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                members = dict(archive)
            header = json.loads(members.pop(_HEADER).item())
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise ValueError(
                f"{self._path} exists, and is not a checkpoint, or is damaged. Choose another "
                "path, or delete it."
            ) from None
        for name, array in members.items():
            key = name.rpartition("/")[0]
            self._entries[key] = (*self._entries.get(key, ()), array)
        return header

    def _resume(self, earlier: dict[str, Any]) -> None:
        now = self._header
        if earlier["release"] != now["release"]:
            raise self._refusal(f"a fit by terracal {earlier['release']}")
        if earlier["data"] != now["data"]:
            raise self._refusal("a fit of other data")
        if earlier["priors"].keys() != now["priors"].keys() or earlier["added"] != now["added"]:
            raise self._refusal("a model with other parameters or added terms")
        for name, prior in earlier["priors"].items():
            if prior != now["priors"][name]:
                raise self._refusal(f"a fit with another prior of {name}, {prior[0]}")
        self.seed = earlier["seed"] if self.seed is None else self.seed
        options = now["options"] | {"seed": self.seed}
        for name, value in (earlier["options"] | {"seed": earlier["seed"]}).items():
            if value != options[name]:
                raise self._refusal(f"a fit with {name}={value!r}, not {options[name]!r}")

    def _refusal(self, what: str) -> OtherFitError:
        return OtherFitError(
            f"The checkpoint {self._path} is of {what}. To start afresh, delete it."
        )


def _prior(choice: Choice) -> list[str]:
    """Describe a prior, exactly if it is the user's, since defaults carry the data's rounding."""
    with suppress(NotEncodableError):
        if choice.origin == USER:
            return [describe(choice.spec), json.dumps(encode(choice.spec))]
    return [describe(choice.spec)]
