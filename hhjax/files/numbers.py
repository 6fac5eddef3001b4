"""Numbers as people write them: with a decimal point or comma, and with thousands set apart."""

import re
import unicodedata
from collections.abc import Iterable

from hhjax.errors import InputError


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{thousands} '\u2019])\d{{3}}(?:\1\d{{3}})*"
    return re.compile(rf"[+-]?(?=[{decimal}]?\d)(?:\d*|{grouped})(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_AS_PYTHON_WRITES = re.compile(r"-?[0-9]+\.?[0-9]*")  # most cells, which need no more work
_TO_PYTHON = {".": str.maketrans("", "", ", '\u2019"), ",": str.maketrans(",", ".", ". '\u2019")}


def spell(cell: str, decimal: str) -> str | None:
    """The number in a cell as Python writes it, or None if there is none under this decimal mark."""
    if decimal == "." and _AS_PYTHON_WRITES.fullmatch(cell):
        return cell
    if not cell.isascii():
        # Of the compatibility forms take only wide characters and spaces: 10² is not 102.
        plain = lambda c: unicodedata.decomposition(c).startswith(("<wide>", "<noBreak>")) or c.isspace()
        cell = "".join(unicodedata.normalize("NFKC", c) if plain(c) else c for c in cell)
        cell = cell.replace("\u2212", "-").replace("\u2013", "-")
    return cell.translate(_TO_PYTHON[decimal]) if _PATTERNS[decimal].fullmatch(cell) else None


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return spell(cell, ".") is not None or spell(cell, ",") is not None
    return isinstance(cell, int | float) and not isinstance(cell, bool)


class UnclearNumberError(InputError):
    """Its table does not show how to read `cell`."""

    def __init__(self, cell: str, problem: str) -> None:
        super().__init__(problem)
        self.cell = cell


def decimal_mark(cells: Iterable[str], *, point_is_usual: bool) -> str:
    """The decimal mark that a table's numbers show. 1,5 and 0.125 show it, but 1,674 does not."""
    shown: dict[str, str] = {}
    doubtful = None
    for cell in cells:
        if "," not in cell and ("." not in cell or "." in shown):
            continue
        marks = [mark for mark in ".," if spell(cell, mark) is not None]
        if len(marks) == 1:
            shown.setdefault(marks[0], cell)
        elif marks and ("," in cell or not point_is_usual):
            doubtful = doubtful or cell
        if len(shown) == 2:
            raise UnclearNumberError(
                cell,
                f"{shown['.']!r} needs a decimal point and {shown[',']!r} a decimal comma. Use one of them.",
            )
    if doubtful and not shown:
        raise UnclearNumberError(
            doubtful,
            f"{doubtful!r} is {spell(doubtful, '.')} with a decimal point and {spell(doubtful, ',')} with a "
            "decimal comma. Say which, with decimal='.' or decimal=',', or save the table as xlsx.",
        )
    return next(iter(shown), ".")
