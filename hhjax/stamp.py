"""A stamp of the code that solves and simulates, for whatever is kept on disk and depends on that code."""

import hashlib
from functools import cache
from pathlib import Path

_NO_PART_IN_SOLVING = {"accuracy", "batch", "cli", "display", "estimation", "files", "frames", "plots"}


def digest(texts: list[str]) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:16]


@cache
def solver_stamp() -> str:
    root = Path(__file__).parent
    names = sorted(path.relative_to(root).with_suffix("").parts for path in root.rglob("*.py"))
    solving = [root.joinpath(*name) for name in names if name[0] not in _NO_PART_IN_SOLVING]
    return digest([Path(f"{path}.py").read_text(encoding="utf-8") for path in solving])
