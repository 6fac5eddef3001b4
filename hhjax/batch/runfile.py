"""Run files: what the command line should do, in TOML. Reading one does not start JAX."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hhjax.errors import InputError, check_count, unknown
from hhjax.files.disk import MIB, as_path, decode, is_undecoded, read_bytes

_KEYS: dict[str, tuple[type, ...]] = {
    "model": (str,),
    "method": (str,),
    "n": (int,),
    "seed": (int,),
    "precision": (int,),
    "cache": (str,),
    "output": (str,),
    "targets": (str, dict),
    "parameters": (dict,),
    "grids": (dict,),
    "calibrate": (dict,),
}
_TARGETS_KEYS = dict.fromkeys(("path", "sheet", "decimal", "encoding"), (str,))
_CALIBRATE_KEYS: dict[str, tuple[type, ...]] = {
    "free": (list,),
    "bounds": (dict,),
    "weights": (str, dict),
    "starts": (int, list),
    "coarse": (bool, dict),
    "smoothing": (bool, dict),
    "max_steps": (int,),
    "tolerance": (float,),
    "checkpoint": (str,),
}
_SMOOTHING_KEYS = {**dict.fromkeys(("choice", "divorce", "quantile"), (float, int)), "twins": (bool,)}
_KINDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number with a decimal point",
    bool: "true or false",
    dict: "a table",
    list: "a list",
}
_BACKSLASH_HINT = "In a path, write / in place of a backslash."


def _checked(table: Mapping[str, Any], keys: Mapping[str, tuple[type, ...]], where: str) -> dict[str, Any]:
    checked = {}
    for name, value in table.items():
        if name not in keys:
            raise unknown("key", name, keys, where)
        if int in keys[name] and isinstance(value, float) and value.is_integer():
            value = int(value)  # such as n = 1e5
        if type(value) not in keys[name]:
            kinds = " or ".join(_KINDS[kind] for kind in keys[name])
            raise InputError(f"{name} {where} must be {kinds}, not {value!r}.")
        checked[name] = value
    return checked


def _parse(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, "run file", 16 * MIB), path)
    try:
        settings = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a run file.") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
        # In ASCII, a no-break space or a curly quotation mark shows.
        hint = f" {_BACKSLASH_HINT}" * ("\\" in line)
        raise InputError(f"{path} is not valid TOML: {error}, in {line[:80]!a}.{hint}") from None
    for name, value in settings.items():
        if any(map(is_undecoded, _texts({name: value}))):
            raise InputError(f"{name!a} in {path} has text that is not UTF-8. Save the file as UTF-8.")
    return settings


def _texts(value: Any) -> list[str]:
    if isinstance(value, dict | list):
        parts = [*value, *value.values()] if isinstance(value, dict) else value
        return [text for part in parts for text in _texts(part)]
    return [value] if isinstance(value, str) else []


def _locate(table: dict[str, Any], name: str, folder: Path) -> None:
    if name not in table:
        return
    if not table[name].strip():
        raise InputError(f"{name} is empty: give a path, or leave the key out.")
    if re.search("[\0-\x1f]", table[name]):  # TOML reads the \t of "data\targets.csv" as a tab
        raise InputError(f"{name} is {table[name]!r}, with a control character. {_BACKSLASH_HINT}")
    table[name] = folder / as_path(table[name])


def read_settings(path: str | None) -> dict[str, Any]:
    """The checked keys of a run file, and its `folder`, from which its paths count."""
    file = None if path is None else as_path(path)
    settings = _checked({} if file is None else _parse(file), _KEYS, f"in {file}")
    folder = settings["folder"] = Path() if file is None else file.parent
    settings["calibrate"] = _checked(settings.get("calibrate", {}), _CALIBRATE_KEYS, "under [calibrate]")
    if isinstance(smoothing := settings["calibrate"].get("smoothing"), dict):
        _checked(smoothing, _SMOOTHING_KEYS, "under smoothing")
    if "targets" in settings:
        given = settings["targets"]
        given = {"path": given} if isinstance(given, str) else given
        settings["targets"] = _checked(given, _TARGETS_KEYS, "under targets")
        if "path" not in given:
            raise InputError('targets needs the path of a table, as in targets = { path = "targets.csv" }.')
        _locate(settings["targets"], "path", folder)
    _locate(settings["calibrate"], "checkpoint", folder)
    _locate(settings, "cache", folder)
    _locate(settings, "output", folder)
    for name, least in (("n", 1), ("seed", 0)):
        check_count(name, settings.get(name, least), least)
    return settings
