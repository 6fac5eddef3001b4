"""The container of every saved result: a zip file of one JSON record and named NumPy arrays."""

import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hhjax.errors import HhjaxError, InputError
from hhjax.files.disk import replacing

Record = dict[str, Any]

# A new key with a default needs no new version. Raise it only where an old release would misread.
_FORMAT, _VERSION = "hhjax", 1
_RECORD = "record.json"


def write_archive(path: Path, record: Record, arrays: Mapping[str, Any]) -> None:
    text = json.dumps(
        {"format": _FORMAT, "version": _VERSION, **record},
        indent=1,
        allow_nan=False,
        default=lambda x: np.asarray(x).tolist(),
    )
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_RECORD), text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)


def _damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path} is cut off, damaged or not from hhjax.save ({cause}).")


class Archive:
    """An open file. `archive[name]` reads one array."""

    def __init__(self, path: Path, members: zipfile.ZipFile) -> None:
        self.path, self._members = path, members
        self.record: Record = json.loads(members.read(_RECORD))
        if self.record["format"] != _FORMAT:
            raise _damaged(path, "another format")
        if self.record["version"] > _VERSION:
            raise InputError(
                f"{path} is from a newer hhjax: its format is {self.record['version']}, and this "
                f"release reads up to {_VERSION}. Upgrade hhjax to open it."
            )

    def get(self, name: str) -> np.ndarray | None:
        return self[name] if f"{name}.npy" in self._members.namelist() else None

    def __getitem__(self, name: str) -> np.ndarray:
        try:
            with self._members.open(f"{name}.npy") as file:
                array = np.lib.format.read_array(file, allow_pickle=False)
                rest = file.read(1)  # the checksum is tested only at the end
        except Exception as error:  # a damaged header fails in many ways
            raise _damaged(self.path, error) from None
        if rest:
            raise _damaged(self.path, f"{name} is longer than its shape")
        return array


@contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    with file:
        try:
            archive = Archive(path, zipfile.ZipFile(file))
        except HhjaxError:
            raise
        except Exception as error:
            raise _damaged(path, error) from None
        yield archive
