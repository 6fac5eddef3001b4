"""Noticing an edit to a global that a user's code reads, which a compiled program cannot follow.

A fingerprint would be surer, but takes longer than a small model's solve. This looks up the code's names.
"""

import dis
import os
import sysconfig
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

_LIBRARIES = (sysconfig.get_path("stdlib") + os.sep, os.path.dirname(__file__) + os.sep)

_last_read: "WeakKeyDictionary[Any, dict[str, list]]" = WeakKeyDictionary()
_edited: "WeakSet[Any]" = WeakSet()


@cache
def _names_in(code: CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that some code and the functions within it read, and all its names, attributes too."""
    own = {x.argval for x in dis.get_instructions(code) if x.opname == "LOAD_GLOBAL"}
    inner = [_names_in(x) for x in code.co_consts if isinstance(x, CodeType)]
    return frozenset(own).union(*(x for x, _ in inner)), frozenset(code.co_names).union(
        *(x for _, x in inner)
    )


def _is_users(file: str | None) -> bool:
    return file is not None and not file.startswith(_LIBRARIES) and f"-packages{os.sep}" not in file


def _read_by(function: FunctionType, owner: Any) -> Iterator[tuple[str, Any]]:
    """Its globals and closure, and those attributes of its `owner` that it names."""
    globals_, names = _names_in(function.__code__)
    yield from ((k, function.__globals__[k]) for k in globals_ if k in function.__globals__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            yield name, cell.cell_contents
    yield from _attributes(owner, names)


def _attributes(thing: Any, names: frozenset[str]) -> list[tuple[str, Any]]:
    """Without running any code of the thing's own."""
    spaces = [getattr(x, "__dict__", {}) for x in (thing.__mro__ if isinstance(thing, type) else [thing])]
    return [(name, space[name]) for space in spaces for name in names if name in space]


def _readings(code: Any) -> dict[str, list]:
    """By name, the numbers and functions that a model's class or a summary reaches."""
    found: dict[str, list] = {}
    followed: dict[tuple, Any] = {}

    def note(name: str, value: Any, names: frozenset[str]) -> None:
        if isinstance(value, int | float | str | np.generic | None):
            found.setdefault(name, []).append(repr(value))
        elif hasattr(type(value), "__array__"):
            with suppress(TypeError, ValueError, RuntimeError):  # not numbers, or traced, or deleted
                found.setdefault(name, []).append(zlib.crc32(np.ascontiguousarray(value, float).data))
        elif (key := (id(value), None if isinstance(value, FunctionType) else names)) not in followed:
            followed[key] = value
            follow(name, value, names)

    def follow(name: str, value: Any, names: frozenset[str]) -> None:
        parts: Any = []
        if isinstance(value, FunctionType) and _is_users(value.__code__.co_filename):
            found.setdefault(name, []).append((value.__code__.co_code, value.__code__.co_names))
            literals = value.__code__.co_consts, value.__defaults__
            parts, names = [(name, literals), *_read_by(value, code)], _names_in(value.__code__)[1]
        elif isinstance(value, CodeType):
            found.setdefault(name, []).append(value.co_code)
            parts = [(name, value.co_consts)]
        elif isinstance(value, partial | property):
            held = value.fget if isinstance(value, property) else (value.func, value.args, value.keywords)
            parts = [(name, held)]
        elif isinstance(value, dict):
            parts = [(f"{name}[{k!r}]", x) for k, x in value.items()]
        elif isinstance(value, list | tuple):
            parts = [(name, x) for x in value]
        elif not isinstance(value, ModuleType) or _is_users(vars(value).get("__file__")):
            parts = [(f"{name}.{k}", x) for k, x in _attributes(value, names | {"__wrapped__"})]
        for label, part in parts:
            note(label, part, names)

    note(code.__name__, code, frozenset({"declare", "moments"}))
    return found


def notice_edits(code: Any) -> bool:
    """Whether a model's class or a summary was edited since its first use. Each edit warns once."""
    if not isinstance(code, type | FunctionType) or str(code.__module__).startswith("hhjax."):
        return False
    now, before = _readings(code), _last_read.get(code)
    _last_read[code] = now
    if changed := [name for name, x in (before or {}).items() if now.get(name, x) != x]:
        _edited.add(code)
        warnings.warn(
            f"{', '.join(changed[:3])} changed after {code.__name__} was first used. Programs "
            "that are compiled keep the old value and new ones do not, so results can mix the two. "
            f"Run the definition of {code.__name__} again, or make the value a parameter of the model.",
            RuntimeWarning,
            stacklevel=1,
        )
    return code in _edited
