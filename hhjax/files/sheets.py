"""Rows of cells from delimited text and from workbooks, and the header among them."""

import csv
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hhjax.errors import InputError, unknown
from hhjax.files.disk import check_size
from hhjax.files.numbers import is_number

Row = tuple[int, list[Any]]
"""Its number in the file, and its cells. An empty cell is ""."""

_SAMPLE_ROWS = 200
_END = "\0end"
_UNPACKED_PER_BYTE = 4
_UNSAVED_FORMULA = re.compile(rb'<c r="(\w+)"(?: s="\d+")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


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


def _filled(row: Row) -> set[int]:
    return {k for k, cell in enumerate(row[1]) if cell != ""}


def _header_position(sample: list[Row], required: Sequence[str]) -> int | None:
    """The first row with the required names or, if there are none, with a name above every column."""
    if required:
        names = {fold(name) for name in required}
        return next((k for k, row in enumerate(sample) if names <= set(map(fold, row[1]))), None)
    lower_half = sample[len(sample) // 2 :]
    counts = Counter(column for row in lower_half for column in _filled(row))
    # pandas and R leave the first column, of row labels, without a name.
    used = {column for column, count in counts.items() if column and 2 * count > len(lower_half)}
    for position, row in enumerate(sample):
        if used <= _filled(row):
            return None if all(is_number(row[1][k]) for k in _filled(row)) else position
    return None


def _split(place: str, rows: Iterator[Row], required: Sequence[str], separator: str | None) -> Sheet | None:
    sample = list(itertools.islice(rows, _SAMPLE_ROWS))
    position = _header_position(sample, required)
    if position is None:
        return None
    line, cells = sample[position]
    if position and not required and len(_filled(sample[position - 1])) > 1 and any(map(is_number, cells)):
        warnings.warn(
            f"{place} {line} has numbers, but is taken for the header, as the row above does not name every "
            "column. If it is data, name them all. If not, pass columns=.",
            stacklevel=1,
        )
    return Sheet(place, sample[position], itertools.chain(sample[position + 1 :], rows), separator)


def _no_header(path: Path, required: Sequence[str]) -> InputError:
    names = " and ".join(map(repr, required))
    return InputError(f"{path} has no header with {f'the columns {names}' if names else 'names of columns'}.")


def _text_rows(text: str, separator: str, path: Path) -> Iterator[Row]:
    # A quotation mark that is never closed would swallow the rows below it, and this last line too.
    lines = itertools.chain(io.StringIO(text), [_END])
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            if any(cells := [tidy(cell) for cell in cells]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        pass
    raise InputError(f"{path}, line {line} has a quotation mark that is not closed, or is not a table's row.")


def _regularity(text: str, separator: str) -> int:
    """How many of the first lines this separator cuts into the same number of cells."""
    lines = text[:100_000].split("\n")[:_SAMPLE_ROWS]
    widths = Counter(len(next(csv.reader([line], delimiter=separator), [])) for line in lines)
    return max((count for width, count in widths.items() if width > 1), default=0)


def text_sheet(text: str, path: Path, required: Sequence[str]) -> Sheet:
    if not text.strip():
        raise InputError(f"{path} is empty.")
    # In a tie the comma comes last, as it also stands inside numbers.
    separators = sorted("\t;,", key=lambda separator: -_regularity(text, separator))
    for separator in separators if required else separators[:1]:
        if sheet := _split(f"{path}, line", _text_rows(text, separator, path), required, separator):
            return sheet
    raise _no_header(path, required)


def _unsaved_formula(raw: bytes) -> str | None:
    """The first cell with a formula that no spreadsheet has worked out, as programs write them."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
        return next((found[1].decode() for xml in sheets if (found := _UNSAVED_FORMULA.search(xml))), None)


def _workbook_rows(raw: bytes, path: Path, name: str | None, limit: int) -> dict[str, list[Row]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
    check_size(unpacked, _UNPACKED_PER_BYTE * limit, f"the unpacked workbook {path}")
    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    found = {}
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible" if name is None else fold(sheet.title) == fold(name):
            sheet.reset_dimensions()  # some programs record a range that is too small
            rows = enumerate(([tidy(cell) for cell in row] for row in sheet.values), 1)
            found[sheet.title] = [row for row in rows if _filled(row)]
    if name is not None and not found:
        raise unknown("sheet", name, book.sheetnames, f"in {path}")
    return found


def workbook_sheet(raw: bytes, path: Path, required: Sequence[str], name: str | None, limit: int) -> Sheet:
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no values
            rows, unsaved = _workbook_rows(raw, path, name, limit), _unsaved_formula(raw)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged file
        raise InputError(f"{path} is not a whole xlsx workbook ({error}). Save it as xlsx or CSV.") from None
    if unsaved:
        warnings.warn(
            f"{path} has formulas with no saved value, as in {unsaved}, which count as empty cells. "
            "Open it in a spreadsheet and save it.",
            stacklevel=1,
        )
    sheets = {
        title: sheet
        for title in rows
        if (sheet := _split(f"{path}, sheet {title!r}, row", iter(rows[title]), required, None))
    }
    if len(sheets) > 1:
        raise InputError(f"{path} has a table in the sheets {', '.join(sheets)}. Choose one with sheet=.")
    if not sheets:
        raise _no_header(path, required)
    return next(iter(sheets.values()))
