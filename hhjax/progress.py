"""A progress bar that compiled code can advance."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import jax
from jaxtyping import Array
from tqdm import tqdm

from hhjax.cluster import is_first_process

# Compiled programs call `_advance` by name, so that a new bar does not compile them again.
_open_bars: list[tqdm] = []


def _advance(_: Array) -> None:
    for bar in _open_bars[-1:]:
        bar.update()


def tick(after: Array) -> None:
    """Advance the bar once `after` has been computed."""
    jax.debug.callback(_advance, after)


@contextmanager
def progress_bar(show: bool, label: str, steps: int | None, unit: str) -> Iterator[tqdm]:
    with tqdm(
        total=steps, desc=label, unit=unit, file=sys.stderr, disable=not (show and is_first_process())
    ) as bar:
        _open_bars.append(bar)
        try:
            yield bar
            if show:
                jax.effects_barrier()
        finally:
            _open_bars.pop()
