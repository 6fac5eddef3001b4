"""A table in an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path

from hhjax.errors import InputError, unknown
from hhjax.files.disk import check_size
from hhjax.files.sheets import Row, Sheet, filled, find_table, fold, no_header, tidy

_UNPACKED_PER_BYTE = 4
_UNSAVED_FORMULA = re.compile(rb'<c r="(\w+)"(?: s="\d+")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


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
            found[sheet.title] = [row for row in rows if filled(row)]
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
        if (sheet := find_table(f"{path}, sheet {title!r}, row", iter(rows[title]), required, None))
    }
    if len(sheets) > 1:
        raise InputError(f"{path} has a table in the sheets {', '.join(sheets)}. Choose one with sheet=.")
    if not sheets:
        raise no_header(path, required)
    return next(iter(sheets.values()))
