"""The errors that hhjax raises, and the wording they share."""

import difflib
from collections.abc import Iterable


class HhjaxError(Exception):
    """The base of every error that hhjax raises on purpose."""


class InputError(HhjaxError, ValueError):
    """A parameter, grid, declaration, file or argument is not valid."""


class NumericalError(HhjaxError, ArithmeticError):
    """A computation gave NaN or did not converge."""


class TooLargeError(HhjaxError, MemoryError):
    """A computation would not fit in memory."""


class ClusterError(HhjaxError, RuntimeError):
    """A cluster could not be joined, one of its processes was lost, or their inputs differ."""


class CalibrationWarning(UserWarning):
    """A calibration ended in a way that its user should hear of."""


def unknown(kind: str, name: object, known: Iterable[str], where: str = "") -> InputError:
    """The error for a name that is not among the `known` ones, with the nearest of those."""
    names = list(known)
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""
    options = ", ".join(names) or "none"
    return InputError(f"Unknown {kind} {name!r}{where and ' ' + where}.{hint} Known: {options}.")


def check_count(name: str, value: object, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return value.__index__()
