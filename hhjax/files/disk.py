"""Bytes and text from a user's file, and writes that are all or nothing."""

import codecs
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hhjax.errors import InputError

MIB = 2**20

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_UNDECODED = re.compile("[\udc80-\udcff]")


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"Expected the path of a file, not {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(f"Cannot read {what}: it is larger than the limit of {limit // MIB:,} MiB.")


def read_bytes(path: Path, what: str, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            check_size(os.fstat(file.fileno()).st_size, limit, f"the {what} {path}")
            raw = file.read(limit + 1)  # a pipe does not tell its size
    except OSError as error:
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}.") from None
    check_size(len(raw), limit, f"the {what} {path}")
    return raw


def decode(raw: bytes, path: Path, encoding: str | None = None) -> str:
    """The text of a file, with plain line ends.

    Nothing in a file tells which code page it is in. So bytes that are not UTF-8 stay in the
    text undecoded: they do no harm in a comment, and callers refuse them where they matter.
    """
    marked = [name for name, marks in _MARKS.items() if raw.startswith(marks)]
    if raw[:4].count(0) == 2 and not marked and encoding is None:
        marked = ["utf-16-le" if raw[0] else "utf-16-be"]
    encoding = marked[0] if marked else encoding or "utf-8"
    try:
        text = raw.decode(encoding, "surrogateescape")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Name one such as 'cp1252'.") from None
    except UnicodeError:
        raise InputError(f"{path} is not whole text in {encoding}: it may be cut off, or not text.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def is_undecoded(text: str) -> bool:
    return _UNDECODED.search(text) is not None


@contextmanager
def replacing(path: Path, what: str = "") -> Iterator[Path]:
    """A path to write to, which then takes the place of `path` in one step, or else is removed."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        draft.touch()
        try:
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {what and f'the {what} '}{path}: {error.strerror or error}."
        ) from None
