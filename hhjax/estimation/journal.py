"""Checkpoints: a record of every costly evaluation.

The optimisers are deterministic. So a run resumes by starting over and reading each result
from the record until it runs out, which works for any optimiser and ends where an unbroken
run would have.
"""

import json
import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hhjax.cluster import is_first_process
from hhjax.errors import InputError

_FORMAT, _VERSION = "hhjax calibration checkpoint", 1


class Journal:
    """Remembers evaluations, and keeps them in a JSON file if given a path."""

    def __init__(self, path: str | Path | None, settings: Mapping[str, Any]) -> None:
        self._path = None if path is None else Path(path)
        self._settings = json.loads(json.dumps(settings, default=lambda x: np.asarray(x).tolist()))
        self._results: dict[str, Any] = {}
        if self._path is not None and self._path.exists():
            self._results = self._read(self._path)
        else:
            self._write()

    def recall(self, what: str, point: np.ndarray, compute: Callable[[], Any]) -> np.ndarray:
        key = f"{what} at {point.tolist()}"
        if key not in self._results:
            self._results[key] = np.asarray(compute(), float).tolist()
            self._write()
        return np.array(self._results[key])

    def _read(self, path: Path) -> dict[str, Any]:
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            form, version = stored["format"], int(stored["version"])
            if form == _FORMAT and version <= _VERSION:
                settings, results = dict(stored["settings"]), dict(stored["results"])
        except (OSError, ValueError, KeyError, TypeError):
            form = None
        if form != _FORMAT:
            raise InputError(
                f"{path} is not a whole hhjax checkpoint. It is left as it is: choose another path."
            )
        if version > _VERSION:
            raise InputError(f"{path} is from a newer hhjax (format {version}): upgrade to resume it.")
        if differing := sorted(
            k for k in {*settings, *self._settings} if settings.get(k) != self._settings.get(k)
        ):
            raise InputError(
                f"The checkpoint {path} was made with other settings: {', '.join(differing)}. "
                "Restore them, or choose another path."
            )
        return results

    def _write(self) -> None:
        """Replace the file in one step, so that a kill leaves the old one or the new."""
        if self._path is None or not is_first_process():
            return
        stored = {
            "format": _FORMAT,
            "version": _VERSION,
            "settings": self._settings,
            "results": self._results,
        }
        try:
            with tempfile.NamedTemporaryFile(
                "w", encoding="utf-8", dir=self._path.parent, suffix=".tmp", delete=False
            ) as file:
                json.dump(stored, file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(file.name, self._path)
        except OSError as error:
            raise InputError(f"Cannot write the checkpoint {self._path}: {error.strerror}.") from None
