"""Stamps of hhjax's source, for whatever is kept on disk and depends on it."""

import hashlib
from functools import cache
from pathlib import Path

_NO_PART_IN_SOLVING = ("accuracy", "batch", "cli", "display", "estimation", "files", "frames", "plots")


def digest(texts: list[str]) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:16]


def solver_stamp() -> str:
    return _stamp(_NO_PART_IN_SOLVING)


def package_stamp() -> str:
    return _stamp(())


@cache
def _stamp(left_out: tuple[str, ...]) -> str:
    root = Path(__file__).parent
    names = sorted(path.relative_to(root).with_suffix("").parts for path in root.rglob("*.py"))
    paths = [root.joinpath(*name) for name in names if name[0] not in left_out]
    return digest([Path(f"{path}.py").read_text(encoding="utf-8") for path in paths])
