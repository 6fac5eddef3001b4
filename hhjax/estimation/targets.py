"""Targets, their covariance and their weights, as users hand them in."""

import warnings
from collections.abc import Collection, Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from hhjax.errors import InputError, unknown
from hhjax.files.cells import read_cells
from hhjax.files.disk import MIB, as_path

Matrix = Float[np.ndarray, "moments moments"]

_COLUMNS = ("moment", "value", "weight", "se")
_NEAR_MISSES = {
    "weight": ("weight", "weights", "wt", "wgt"),
    "se": ("se", "ses", "stderr", "stderror", "standarderror", "standarderrors"),
}
_MOST_BYTES, _MOST_TARGETS = 16 * MIB, 10_000


def _warn_of_near_misses(given: Iterable[Any], read: Collection[str]) -> None:
    for heading in given:
        letters = "".join(filter(str.isalpha, str(heading).casefold()))
        for name in (k for k, spellings in _NEAR_MISSES.items() if letters in spellings and k not in read):
            warnings.warn(
                f"The targets' column {heading!r} is ignored. To use it, call it {name!r}.", stacklevel=3
            )


def read_targets(
    path: str | Path, *, sheet: str | None = None, decimal: str | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """Read a table with the columns `moment` and `value`, and optionally `weight` and `se`.

    The formats and the options are those of `read_table`. Other columns, such as a source,
    are ignored. The limits are 16 MiB and 10,000 targets.

    Returns:
        A frame indexed by moment.

    Raises:
        InputError: For a duplicate or empty target, or a number that can be read in two ways.
    """
    path = as_path(path)
    cells = read_cells(
        path, "targets file", _COLUMNS[:2], _COLUMNS[2:], sheet=sheet, encoding=encoding, limit=_MOST_BYTES
    )
    _warn_of_near_misses(cells.header, cells.frame.columns)
    if len(cells.frame) > _MOST_TARGETS:
        raise InputError(f"{path} has {len(cells.frame):,} targets, and the limit is {_MOST_TARGETS:,}.")
    for name in cells.frame.select_dtypes("number").columns.drop("moment", errors="ignore"):
        # Stata keeps 0.64 in 32 bits unless told otherwise, and its shortest spelling is what was typed.
        cells.frame[name] = cells.frame[name].to_numpy().astype(str).astype(float)
    blank = lambda name: (cells.frame[name].isna() | cells.frame[name].eq("")).all()
    columns = [name for name in cells.frame.columns[1:] if name == "value" or not blank(name)]
    mark = cells.decimal_mark(columns, decimal)
    frame = pd.DataFrame({name: cells.numbers(name, mark) for name in columns}, dtype=float)
    names = cells.text("moment")
    for row in names.index[names.isna()]:
        raise InputError(f"{cells.place} {row}: every target needs the name of its moment.")
    for row in names.index[names.duplicated()]:
        raise InputError(f"{cells.place} {row}: the moment {names[row]!r} is listed twice.")
    for row in names.index[2:][-1:]:
        is_sum = np.isclose(frame["value"][row], frame["value"].iloc[:-1].sum(), rtol=1e-4)
        if is_sum and names[row].lower().rstrip("s:") in ("total", "grand total", "sum"):
            raise InputError(f"{cells.place} {row} is a total of the rows above, not a target. Remove it.")
    return as_targets(frame.set_axis(list(names)))


def us_targets() -> pd.DataFrame:
    """The US data of Hallengreen, Jørgensen and Olesen (2026), Table 6, with their weights."""
    with resources.as_file(resources.files("hhjax") / "data" / "us_targets.csv") as path:
        return read_targets(path)


def as_targets(targets: Any) -> pd.DataFrame:
    """A checked frame from a mapping, a Series, a frame or a file."""
    if isinstance(targets, str | Path):
        return read_targets(targets)
    if isinstance(targets, Mapping | pd.Series):
        targets = pd.DataFrame(
            {"value": [np.asarray(x)[()] for _, x in targets.items()]}, index=list(targets.keys())
        )
    if not isinstance(targets, pd.DataFrame):
        raise InputError(
            f"targets must be a mapping, a Series, a frame or a path, not {type(targets).__name__}."
        )
    frame = targets.set_index("moment") if "moment" in targets.columns else targets
    if len(frame) == 0 or "value" not in frame.columns:
        raise InputError("The targets need at least one moment, and a column 'value'.")
    _warn_of_near_misses(frame.columns, frame.columns)
    frame = frame[[name for name in _COLUMNS if name in frame.columns]].apply(pd.to_numeric, errors="coerce")
    for name in frame.index[frame.index.duplicated()]:
        raise InputError(f"The moment {name!r} is listed twice among the targets.")
    for name, row in frame.iterrows():
        if not isinstance(name, str) or not name:
            raise InputError(f"Every target needs the name of its moment, not {name!r}.")
        for column, value in row.items():
            if not np.isfinite(value) or (column != "value" and value < 0):
                least = "" if column == "value" else " of at least 0"
                raise InputError(f"The {column} of the target {name!r} must be a number{least}, not {value}.")
    return frame.astype(float).rename_axis("moment")


def match_moments(names: Iterable[str], found: Collection[str]) -> list[str]:
    """The model's name for each target: the same, or else the only one in another letter case."""
    matched: list[str] = []
    for name in names:
        alike = [name] if name in found else [k for k in found if k.casefold() == name.casefold()]
        if len(alike) != 1:
            raise unknown("moment", name, found, "among the targets")
        if alike[0] in matched:
            raise InputError(f"The moment {alike[0]!r} is listed twice among the targets.")
        matched += alike
    return matched


def as_matrix(label: str, given: Any, names: list[str]) -> Matrix:
    """A symmetric matrix over the moments, from one or from its diagonal, by name or by order."""
    if isinstance(given, Mapping | pd.Series | pd.DataFrame):
        table = given if isinstance(given, pd.DataFrame) else pd.Series(dict(given))
        for axis in table.axes:
            if missing := [name for name in names if name not in axis]:
                raise InputError(f"{label} lacks the moments {', '.join(missing)}.")
        given = table.loc[names, names] if table.ndim == 2 else table[names]
    try:
        matrix = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{label} must hold numbers, not {given!r}.") from None
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape != (len(names), len(names)) or not np.isfinite(matrix).all():
        raise InputError(f"{label} must be {len(names)} finite numbers or a square matrix of that size.")
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-300
    scaled = matrix / scale / scale[:, None]
    if not np.allclose(scaled, scaled.T, atol=1e-6) or np.linalg.eigvalsh(scaled)[0] < -1e-8:
        raise InputError(
            f"{label} must be symmetric and positive semi-definite: no negative weights or variances."
        )
    return (matrix + matrix.T) / 2


def data_covariance(targets: pd.DataFrame, covariance: Any) -> Matrix | None:
    """The covariance of the targets: the one given, or from their column `se`."""
    if covariance is not None:
        return as_matrix("covariance", covariance, list(targets.index))
    return np.diag(targets["se"].to_numpy() ** 2) if "se" in targets.columns else None


def dependent(gram: Float[np.ndarray, "n n"], names: list[str], tolerance: float) -> list[str]:
    """The names behind a singular Gram matrix: those with no weight, or else those that others repeat."""
    scale = np.sqrt(np.diag(gram))
    if np.any(scale == 0):
        return [name for name, size in zip(names, scale, strict=True) if size == 0]
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    involved = np.linalg.norm(vectors[:, values < tolerance], axis=1) > 0.05
    return [name for name, flag in zip(names, involved, strict=True) if flag]


def weight_matrix(targets: pd.DataFrame, weights: Any, covariance: Matrix | None) -> Matrix:
    names = list(targets.index)
    if weights is None:
        weights = targets["weight"] if "weight" in targets.columns else "identity"
    if not isinstance(weights, str):
        return as_matrix("weights", weights, names)
    if weights == "identity":
        return np.eye(len(names))
    if weights not in ("diagonal", "optimal"):
        raise unknown("weights", weights, ("identity", "diagonal", "optimal"))
    if covariance is None:
        raise InputError(
            f"weights={weights!r} needs the targets' covariance: pass covariance=, or a column 'se'."
        )
    covariance = covariance if weights == "optimal" else np.diag(np.diag(covariance))
    if faulty := dependent(covariance, names, 1e-10):
        raise InputError(
            "These moments are constant or duplicate others in the data, so their covariance "
            f"has no inverse: {', '.join(faulty)}. Drop one."
        )
    inverse = np.linalg.inv(covariance)
    return (inverse + inverse.T) / 2
