"""Tables for other programs. In each format a user's label stays text."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from hhjax.errors import InputError, unknown
from hhjax.files.disk import as_path, replacing

_EXCEL_ROWS = 2**20
_STARTS_A_FORMULA = re.compile(r"\s*[=+\-@]")
_IN_LATEX = str.maketrans(
    {c: f"\\{c}" for c in "&%$#_{}"}
    # After the end of a row, LaTeX would take [ and * for that command's options.
    | {c: f"{{{c}}}" for c in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def _delimited(frame: pd.DataFrame, path: Path, separator: str) -> None:
    is_formula = lambda cell: isinstance(cell, str) and _STARTS_A_FORMULA.match(cell)
    as_text = lambda cell: f"'{cell}" if is_formula(cell) else cell
    labels = frame.select_dtypes(exclude=["number", "bool"])
    frame = frame.copy(deep=False)
    for name in labels:
        frame[name] = labels[name].map(as_text)
    # Excel takes a file for UTF-8 only if it has the mark, which some other programs dislike.
    plain = all(str(cell).isascii() for cell in {*frame.columns, *labels.to_numpy().ravel()})
    frame.rename(columns=as_text).to_csv(
        path, sep=separator, index=False, encoding="utf-8" if plain else "utf-8-sig"
    )


def _workbook(frame: pd.DataFrame, path: Path) -> None:
    if len(frame) >= _EXCEL_ROWS:
        raise InputError(f"A workbook holds {_EXCEL_ROWS - 1:,} rows, not {len(frame):,}. Use .parquet.")
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as writer:
        printable = lambda cell: re.sub("[\0-\x08\x0b-\x1f]", " ", cell) if isinstance(cell, str) else cell
        frame.map(printable).rename(columns=printable).to_excel(writer, index=False)
        for row in writer.book.active:
            for cell in row:
                if cell.data_type in ("f", "e"):  # text that openpyxl took for a formula or an error
                    cell.data_type = "s"


_WRITERS: dict[str, Callable[[pd.DataFrame, Path], None]] = {
    ".csv": partial(_delimited, separator=","),
    ".tsv": partial(_delimited, separator="\t"),
    ".xlsx": _workbook,
    ".dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    ".parquet": lambda frame, path: frame.to_parquet(path, index=False),
}


def _plain(frame: pd.DataFrame, ending: str) -> pd.DataFrame:
    """With one row of names, and with cells that every format takes."""
    unlabelled = not any(frame.index.names) and pd.api.types.is_integer_dtype(frame.index)
    frame = frame.reset_index(drop=unlabelled).rename(columns=str)
    # As after groupby().agg(). Parquet keeps the levels.
    if frame.columns.nlevels > 1 and ending != ".parquet":
        joint = "_" if ending == ".dta" else " "
        frame = frame.set_axis([joint.join(filter(None, names)) for names in frame.columns], axis=1)
    is_number = lambda cell: isinstance(cell, jax.Array | np.ndarray) and cell.ndim == 0
    for k, (_, column) in enumerate(frame.items()):
        if column.dtype == object and any(map(is_number, column)):  # as hhjax.moments returns them
            frame.isetitem(k, pd.Series([x.item() if is_number(x) else x for x in column], frame.index))
        elif column.dtype == "category" and isinstance(column.cat.categories, pd.IntervalIndex):
            frame.isetitem(k, column.cat.rename_categories(str))
    return frame


def write_table(path: str | Path, table: Any) -> None:
    """Write a panel, a fit's estimates, a Series or a DataFrame for another program.

    The path's ending chooses the format: .csv, .tsv, .xlsx, .dta (Stata) or .parquet. The file
    takes the place of any at `path` in one step. In CSV and TSV, a label that a spreadsheet
    would run as a formula gets a leading apostrophe.
    """
    path = as_path(path)
    if path.suffix.lower() not in _WRITERS:
        raise unknown("ending", path.suffix, _WRITERS, f"of {path}")
    frame = table if isinstance(table, pd.DataFrame) or not hasattr(table, "to_frame") else table.to_frame()
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"write_table takes a panel, fit, Series or DataFrame, not {type(table).__name__}.")
    try:
        with replacing(path) as draft:
            _WRITERS[path.suffix.lower()](_plain(frame, path.suffix.lower()), draft)
    except InputError:
        raise
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"Cannot write {path}: {' '.join(str(error).split())}") from None


def latex_table(frame: pd.DataFrame, digits: int, symbols: Mapping[str, str]) -> str:
    """A tabular for the booktabs package. Only `symbols` are taken as LaTeX."""
    text = lambda label: " ".join(str(label).split()).translate(_IN_LATEX)

    def number(x: float) -> str:
        if not np.isfinite(x):
            return "--"
        mantissa, _, exponent = f"{x:#.{digits}g}".partition("e")
        if int(exponent or 0) < 0:
            return rf"${mantissa.rstrip('.')} \times 10^{{{int(exponent)}}}$"
        return f"${x:,.0f}$".replace(",", "{,}") if exponent or mantissa.endswith(".") else f"${mantissa}$"

    rows = [[text(name).capitalize() for name in (frame.index.name, *frame.columns)]]
    rows += [[symbols.get(name, text(name)), *map(number, row)] for name, row in frame.iterrows()]
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    begin = rf"\begin{{tabular}}{{l{'r' * frame.shape[1]}}}"
    return "\n".join([begin, r"\toprule", header, r"\midrule", *body, r"\bottomrule", "\\end{tabular}\n"])
