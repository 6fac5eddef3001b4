"""A table in text, and what separates its columns."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from hhjax.errors import InputError
from hhjax.files.numbers import is_number
from hhjax.files.sheets import SAMPLE_ROWS, Row, Sheet, find_table, no_header, tidy

_END = "\0end"


def _text_rows(text: str, separator: str, path: Path) -> Iterator[Row]:
    if separator == " ":
        text = re.sub(" +$", "", text, flags=re.MULTILINE)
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


def _regularity(lines: list[str], separator: str) -> int:
    """How many lines this separator cuts into the same number of cells."""
    widths = Counter(len(next(csv.reader([line], delimiter=separator), [])) for line in lines)
    return max((count for width, count in widths.items() if width > 1), default=0)


def _rows(text: str, lines: list[str], separator: str, path: Path) -> Iterator[Row]:
    """R's write.table heads its quoted row numbers with nothing, and NumPy's savetxt starts with a #."""
    header, *body = csv.reader(lines[:2], delimiter=separator, skipinitialspace=True)
    if body and len(body[0]) == len(header) + 1 and re.match(rf'"\d+"{separator}', lines[1]):
        text = text.replace(lines[0], f'""{separator}{lines[0]}', 1)
    elif body and len(body[0]) == len(header) - 1 and header[0] == "#" and separator == " ":
        text = text.replace("#", "", 1)
    return _text_rows(text, separator, path)


def _are_names_above_numbers(header: list[str], body: list[list[str]]) -> bool:
    numbers = [is_number(cell) for cells in body for cell in cells]
    is_even = all(len(cells) == len(header) for cells in body)
    return is_even and 2 * sum(numbers) > len(numbers) and not any(map(is_number, header))


def _between_spaces(text: str, lines: list[str], path: Path, required: Sequence[str]) -> Sheet | None:
    """Labels have spaces too. So this needs the `required` names, or a first line above mostly numbers."""
    rows, place = _rows(text, lines, " ", path), f"{path}, line"
    try:
        sheet = find_table(place, rows, required, " ") if required else Sheet(place, next(rows), rows, " ")
        sample = list(itertools.islice(sheet.body, SAMPLE_ROWS)) if sheet else []
    except (InputError, StopIteration):  # from quotation marks
        return None
    if sheet is None or not sample or not len(sample[0][1]) == len(sheet.header[1]) > 1:
        return None
    if required or _are_names_above_numbers(sheet.header[1], [cells for _, cells in sample]):
        return sheet._replace(body=itertools.chain(sample, sheet.body))
    return None


def text_sheet(text: str, path: Path, required: Sequence[str]) -> Sheet:
    if not text.strip():
        raise InputError(f"{path} is empty.")
    lines = [line for line in text.lstrip("\n")[:100_000].split("\n") if line.strip()][:SAMPLE_ROWS] or [""]
    words = (word for line in lines[1:] for word in line.split())
    commas_are_in_numbers = "," not in lines[0] and all(map(is_number, words))
    # In a tie the comma comes last, as it also stands inside numbers.
    separators = sorted("\t;" if commas_are_in_numbers else "\t;,", key=lambda x: -_regularity(lines, x))
    tried = separators if required else separators[:1]
    tables = (find_table(f"{path}, line", _rows(text, lines, x, path), required, x) for x in tried)
    sheet = next(filter(None, tables), None)
    if sheet is None or (len(sheet.header[1]) == 1 and not required):
        spaced = _between_spaces(text, lines, path, required)
        if spaced and sheet and all(is_number(line.strip()) for line in lines[1:]):
            warnings.warn(
                f"{path} is read as the one column {sheet.header[1][0]!r}, with spaces between thousands. "
                "To say so, or that the spaces set columns apart, pass columns=.",
                stacklevel=1,
            )
        else:
            sheet = spaced or sheet
    if sheet is None:
        raise no_header(path, required)
    return sheet
