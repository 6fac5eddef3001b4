"""Rows of cells, from text or from a workbook, and the header among them."""

import itertools
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hhjax.errors import InputError
from hhjax.files.numbers import is_number

Row = tuple[int, list[Any]]
"""Its number in the file, and its cells. An empty cell is ""."""

SAMPLE_ROWS = 200


class Sheet(NamedTuple):
    place: str
    """How a message names a row, up to its number."""
    header: Row
    body: Iterable[Row]
    separator: str | None


def tidy(cell: Any) -> Any:
    if not isinstance(cell, str):
        return "" if cell is None else cell
    cell = cell.strip().strip("\0\u200b\ufeff").strip()
    if cell.startswith(("'=", "'+", "'-", "'@")):  # how a label is kept from running as a formula
        cell = cell[1:]
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell)


def fold(name: Any) -> str:
    """What is left of a column's name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def filled(row: Row) -> set[int]:
    return {k for k, cell in enumerate(row[1]) if cell != ""}


def _header_position(sample: list[Row], required: Sequence[str]) -> int | None:
    """The first row with the required names or, if there are none, with a name above every column."""
    if required:
        names = {fold(name) for name in required}
        return next((k for k, row in enumerate(sample) if names <= set(map(fold, row[1]))), None)
    lower_half = sample[len(sample) // 2 :]
    counts = Counter(column for row in lower_half for column in filled(row))
    # pandas and R leave the first column, of row labels, without a name.
    used = {column for column, count in counts.items() if column and 2 * count > len(lower_half)}
    for position, row in enumerate(sample):
        if used <= filled(row):
            return None if all(is_number(row[1][k]) for k in filled(row)) else position
    return None


def find_table(
    place: str, rows: Iterator[Row], required: Sequence[str], separator: str | None
) -> Sheet | None:
    sample = list(itertools.islice(rows, SAMPLE_ROWS))
    position = _header_position(sample, required)
    if position is None:
        return None
    line, cells = sample[position]
    if position and not required and len(filled(sample[position - 1])) > 1 and any(map(is_number, cells)):
        warnings.warn(
            f"{place} {line} has numbers, but is taken for the header, as the row above does not name every "
            "column. If it is data, name them all. If not, pass columns=.",
            stacklevel=1,
        )
    return Sheet(place, sample[position], itertools.chain(sample[position + 1 :], rows), separator)


def no_header(path: Path, required: Sequence[str]) -> InputError:
    names = " and ".join(map(repr, required))
    return InputError(f"{path} has no header with {f'the columns {names}' if names else 'names of columns'}.")
