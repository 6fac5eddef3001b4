"""The cells of a table in any format, for targets and for micro data."""

import io
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hhjax.errors import InputError, unknown
from hhjax.files.delimited import text_sheet
from hhjax.files.disk import MIB, check_size, decode, is_undecoded, read_bytes
from hhjax.files.numbers import UnclearNumberError, decimal_mark, is_number, spell
from hhjax.files.sheets import Sheet, fold, tidy
from hhjax.files.workbooks import workbook_sheet

_MOST_BYTES_OF_CELLS = 256 * MIB  # text and workbooks take many times their size in memory
_SPLIT_NUMBER = re.compile(r"(^|,)-?\d{1,3},\d+(\.\d*)?,")


@dataclass(frozen=True)
class Cells:
    """A table's columns before text is read as numbers, indexed by their rows' numbers in the file."""

    frame: pd.DataFrame
    place: str
    point_is_usual: bool
    """Whether 1.674 may be taken for a fraction when nothing else shows the decimal mark."""
    header: list[str]
    """With the columns that were not read."""

    def where(self, name: str, cell: Any) -> str:
        return f"{self.place} {self.frame.index[self.frame[name].tolist().index(cell)]}"

    def distinct(self, name: str) -> list[Any]:
        return list(dict.fromkeys(self.frame[name].tolist()))

    def decimal_mark(self, names: Sequence[str], given: str | None) -> str:
        if given not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {given!r}.")
        written = (cell for name in names for cell in self.distinct(name) if isinstance(cell, str))
        try:
            return given or decimal_mark(written, point_is_usual=self.point_is_usual)
        except UnclearNumberError as error:
            name = next(name for name in names if error.cell in self.distinct(name))
            raise InputError(f"{self.where(name, error.cell)}: {error}") from None

    def numbers(self, name: str, decimal: str, missing: Collection[str] = (), remedy: str = "") -> pd.Series:
        """A column as numbers, with NaN for the cells in `missing`."""

        def read(cell: Any) -> float:
            if isinstance(cell, str) and (number := spell(cell, decimal)):
                return int(number) if number.lstrip("+-").isdigit() and len(number) < 20 else float(number)
            if not isinstance(cell, str) and is_number(cell):
                return cell
            if cell in missing:
                return np.nan
            problem = f"the {name} {cell!r} is not a number such as 1674{decimal}5."
            raise InputError(f"{self.where(name, cell)}: {problem}{remedy}")

        column = self.frame[name].tolist()  # once, as a NaN equals only the same object
        values = {cell: read(cell) for cell in dict.fromkeys(column)}
        return pd.Series([values[cell] for cell in column], self.frame.index)

    def text(self, name: str) -> pd.Series:
        for cell in self.distinct(name):
            if is_undecoded(str(cell)):
                raise _code_page(self.where(name, cell))
        return self.frame[name].map(lambda cell: None if cell == "" else str(cell))


def _code_page(where: str) -> InputError:
    return InputError(
        f"{where} has text that is not UTF-8. Save the file as CSV UTF-8, or name its code page, "
        "such as encoding='cp1252' for Western Europe."
    )


def _positions(header: list[str], wanted: Sequence[str], path: Path) -> dict[str, int]:
    """Where each wanted column is: under its own spelling, or else in another letter case."""
    found = {}
    for name in wanted:
        matches = [k for k, cell in enumerate(header) if cell == name] or [
            k for k, cell in enumerate(header) if fold(cell) == fold(name)
        ]
        if len(matches) > 1:
            raise InputError(f"{path} has the column {name!r} twice.")
        if matches:
            found[name] = matches[0]
    return found


def _too_wide(sheet: Sheet, line: int) -> InputError:
    inside = {",": "a comma", " ": "a space"}.get(sheet.separator or "")
    hint = f" Put a number or text with {inside} in quotes." if inside else ""
    return InputError(f"{sheet.place} {line} has more cells than the header.{hint}")


def _sheet_cells(sheet: Sheet, wanted: Sequence[str], path: Path) -> Cells:
    line, header = sheet.header[0], [str(cell) for cell in sheet.header[1]]
    while not header[-1]:
        header.pop()
    if not wanted and is_undecoded("".join(header)):
        raise _code_page(f"{sheet.place} {line}")
    names = [name or f"column_{k + 1}" for k, name in enumerate(header)]
    positions, lines, rows = _positions(names, wanted or names, path), [], []
    suspect, has_even_rows = None, False
    for line, cells in sheet.body:
        # In a workbook no cell can slip into the next column, so a note beside the table is harmless.
        if sheet.separator and any(cells[len(header) :]):
            raise _too_wide(sheet, line)
        if sheet.separator == " " and len(cells) < len(header):
            raise InputError(
                f"{sheet.place} {line} has fewer cells than the header, and spaces do not show which is "
                "empty. Write NA there."
            )
        # An unquoted 1,674 also shifts a row whose last cell is empty.
        if len(cells) <= len(sheet.header[1]):
            has_even_rows = True
        elif sheet.separator == "," and not suspect and _SPLIT_NUMBER.search(",".join(cells)):
            suspect = line
        cells += [""] * (len(header) - len(cells))
        if any(cell != "" for cell in cells[: len(header)]):
            lines.append(line)
            rows.append([cells[k] for k in positions.values()])
    if suspect and has_even_rows:
        raise _too_wide(sheet, suspect)
    frame = pd.DataFrame(rows, lines, list(positions), dtype=object)
    empty = [name for name, k in positions.items() if not header[k] and frame[name].eq("").all()]
    return Cells(frame.drop(columns=empty), sheet.place, sheet.separator != ";", header)


def _typed_cells(
    raw: bytes, kind: str, path: Path, required: Sequence[str], wanted: Sequence[str], labels: bool
) -> Cells:
    try:
        file = io.BytesIO(raw)
        frame = pd.read_stata(file, convert_categoricals=labels) if kind == "Stata" else pd.read_parquet(file)
    except Exception as error:  # the readers have no error of their own for a damaged file
        if "convert_categoricals" in str(error):
            raise InputError(
                f"{path} gives two values one label. Read the codes, with labels=False."
            ) from None
        raise InputError(f"Cannot read {path} as a {kind} file: {' '.join(str(error).split())}") from None
    frame = frame.reset_index(drop=not any(frame.index.names))
    header = [tidy(str(name)) for name in frame.columns]
    positions = _positions(header, wanted or header, path)
    for name in [name for name in required if name not in positions]:
        raise unknown("column", name, header, f"in {path}")
    frame = frame.iloc[:, list(positions.values())].set_axis(list(positions), axis=1)
    for name in frame.columns:
        if pd.api.types.is_string_dtype(frame[name]):
            frame[name] = frame[name].fillna("").map(tidy).astype(object)
        elif kind == "Stata" and pd.api.types.is_integer_dtype(frame[name].dtype):
            # Stata keeps an age in 8 bits but squares it in 64, where NumPy would overflow.
            frame[name] = frame[name].astype(np.int64)
    return Cells(frame.set_axis(frame.index + 1), f"{path}, row", True, header)


def read_cells(
    path: Path,
    what: str,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    sheet: str | None,
    encoding: str | None,
    limit: int,
    labels: bool = True,
) -> Cells:
    """The named columns of a file, or all if none is named. Its first bytes tell its format."""
    raw, wanted = read_bytes(path, what, limit), [*required, *optional]
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected workbook. Save it as plain xlsx, or CSV.")
    if raw.startswith(b"\x1f\x8b"):
        raise InputError(f"{path} is compressed with gzip. Unpack it first.")
    cell_limit = min(limit, _MOST_BYTES_OF_CELLS)
    if raw.startswith(b"PK\x03\x04"):
        return _sheet_cells(workbook_sheet(raw, path, required, sheet, cell_limit), wanted, path)
    if sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheet {sheet!r}.")
    if raw.startswith(b"PAR1\x15"):
        return _typed_cells(raw, "Parquet", path, required, wanted, labels)
    if raw.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
        return _typed_cells(raw, "Stata", path, required, wanted, labels)
    check_size(len(raw), cell_limit, f"{path} as text, in place of Parquet or Stata")
    return _sheet_cells(text_sheet(decode(raw, path, encoding), path, required), wanted, path)
