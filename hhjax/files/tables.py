"""Micro data from a file: what kind of value each column holds."""

import re
import string
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from hhjax.errors import InputError, unknown
from hhjax.files.cells import Cells, read_cells
from hhjax.files.disk import MIB, as_path
from hhjax.files.numbers import is_number

_MOST_BYTES = 2048 * MIB
# What Excel, R, Stata, pandas and databases write for a missing number.
_MISSING = frozenset(["", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null"]) | {
    f".{letter}" for letter in string.ascii_lowercase
}
_WHOLE = re.compile(r"[.,]0*$")
_TRUTHS = {"True": True, "TRUE": True, "true": True, "False": False, "FALSE": False, "false": False}


def _mostly_numbers(distinct: list[Any]) -> bool:
    given = [cell for cell in distinct[:1000] if cell not in _MISSING]
    return 2 * sum(map(is_number, given)) > len(given) or not given


def _warn_of_numbers_as_text(cells: Cells, name: str, distinct: list[Any]) -> None:
    """A column of a few codes can have more kinds of words than of numbers, in far fewer rows."""
    words = [cell for cell in distinct[:1000] if cell not in _MISSING and not is_number(cell)]
    numbers = [cell for cell in distinct[:1000] if is_number(cell)]
    column = cells.frame[name]
    if numbers and len(distinct) <= 1000 and column.isin(numbers).sum() > column.isin(words).sum():
        warnings.warn(
            f"{cells.where(name, words[0])}: the {name} {words[0]!r} makes text of a column that is mostly "
            f"numbers. Replace such words, or pass text=[{name!r}].",
            stacklevel=4,
        )


def read_table(
    path: str | Path,
    columns: Sequence[str] | None = None,
    *,
    text: Sequence[str] = (),
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    labels: bool = True,
) -> pd.DataFrame:
    """Read data from a CSV, TSV, xlsx, Stata or Parquet file, as people and spreadsheets save them.

    It finds the separator, the decimal mark and the header below any title, and skips empty
    rows. Where a file can be read in two ways, it raises and names the option that settles it.

    Args:
        path: The file, of at most 256 MiB as text, or 2 GiB as Stata or Parquet.
        columns: The columns to read, in any letter case. By default all.
        text: Columns that stay text though they look like numbers, such as codes.
        sheet: The name of the sheet, if several in a workbook have a table.
        decimal: "." or ",", if the numbers do not show it.
        encoding: The code page, such as "cp1252", of text that is not Unicode.
        labels: Whether a Stata column with value labels comes as those labels. False gives its codes.

    Raises:
        InputError: With the line, the cell and the remedy.
    """
    columns, text = ([names] if isinstance(names, str) else list(names) for names in (columns or (), text))
    cells = read_cells(
        as_path(path), "table", columns, sheet=sheet, encoding=encoding, limit=_MOST_BYTES, labels=labels
    )
    frame = _with_kinds(cells, text, decimal)
    for name in frame.columns:
        for first, second in _merged(cells, name, frame[name]):
            if first.isdigit() and second.isdigit():
                warnings.warn(
                    f"In {path}, the {name} {first!r} and {second!r} are read as one number. "
                    f"If they are labels, pass text=[{name!r}].",
                    stacklevel=2,
                )
                break
    return frame.reset_index(drop=True)


def _merged(cells: Cells, name: str, read: pd.Series) -> Iterator[tuple[str, str]]:
    """Pairs of cells that are one number, and differ by more than a trailing .0."""
    written, numbers = cells.frame[name][read.notna()], read.dropna()
    if written.dtype != object or numbers.dtype.kind not in "iuf" or written.nunique() == numbers.nunique():
        return
    firsts: dict[float, str] = {}
    for cell, number in dict(zip(map(str, written), numbers, strict=True)).items():
        if _WHOLE.sub("", first := firsts.setdefault(number, cell)) != _WHOLE.sub("", cell):
            yield first, cell


def _with_kinds(cells: Cells, text: Sequence[str], decimal: str | None) -> pd.DataFrame:
    frame = cells.frame.copy(deep=False)
    for name in [name for name in text if name not in frame.columns]:
        raise unknown("column", name, frame.columns, "in text")
    written = [name for name in frame.columns if frame[name].dtype == object]
    numeric = [name for name in written if name not in text and _mostly_numbers(cells.distinct(name))]
    mark = cells.decimal_mark(numeric, decimal)
    for name in written:
        distinct = cells.distinct(name)
        if name in numeric:
            frame[name] = cells.numbers(name, mark, _MISSING, f" If it is a label, pass text=[{name!r}].")
        elif name not in text and all(cell in _TRUTHS for cell in distinct):
            frame[name] = frame[name].map(_TRUTHS)
        elif name not in text and all(cell in _TRUTHS or cell in _MISSING for cell in distinct):
            frame[name] = frame[name].map(_TRUTHS).astype(float)
        elif name in text or any(isinstance(cell, str) and cell for cell in distinct):
            if name not in text:
                _warn_of_numbers_as_text(cells, name, distinct)
            frame[name] = cells.text(name)
        else:  # a workbook's dates or truth values
            frame[name] = frame[name].where(frame[name] != "", None).infer_objects()
    return frame


def as_frame(data: Any, label: str, person: str) -> pd.DataFrame:
    """Micro data from a frame or from the path of a table, whose column `person` tells people apart."""
    if isinstance(data, str | Path):
        cells = read_cells(as_path(data), "table", (), sheet=None, encoding=None, limit=_MOST_BYTES)
        frame = _with_kinds(cells, (), None)
        if person in frame and any(_merged(cells, person, frame[person])):
            frame[person] = cells.text(person).where(frame[person].notna())
        return frame.reset_index(drop=True)
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"{label} must be a DataFrame or the path of a table, not {type(data).__name__}.")
    return data
