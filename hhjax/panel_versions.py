"""Running a summary on several versions of a panel at once, so that its helpers can compare them.

Derivatives need the rows of twins (`numerics.jumps`) and of swapped futures (`numerics.foresight`).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hhjax.numerics.foresight import with_futures_swapped
from hhjax.numerics.jumps import Stake
from hhjax.panel import VERSIONS, Column, Panel

Result = TypeVar("Result")


def with_rows(panel: Panel, columns: Mapping[str, Array], chosen: Mapping[str, list[Column]]) -> Panel:
    """With other values in some columns, and other indicators of all discrete choices."""
    choices = {name: (values, chosen[name]) for name, (values, _) in panel._choices.items()}
    return replace(panel, _columns={**panel._columns, **columns}, _choices=choices)


def _swapped(panel: Panel) -> Panel:
    swap = lambda x: with_futures_swapped(x) if x.shape == panel.shape else x
    chosen = {name: indicators for name, (_, indicators) in panel._choices.items()}
    columns, chosen, weight = jax.tree.map(swap, (panel._columns, chosen, panel._weight))
    return replace(with_rows(panel, columns, chosen), _weight=weight)


def on_versions(
    summarise: Callable[[Panel], Result], versions: Sequence[Panel], stake: Stake | None = None
) -> Result:
    """`summarise` of the first version. With a `stake`, the versions are those of `versions_with_twins`."""
    first = versions[0]
    versions = [*versions, *([] if first._likelihood is None else [_swapped(first)])]
    if len(versions) == 1:
        return summarise(first)
    structure = jax.tree.structure(replace(first, _is_version=True, _stake=stake))
    leaves = list(zip(*(jax.tree.leaves(replace(x, _stake=stake)) for x in versions), strict=True))
    # What the versions share, such as the model and the ages, is not mapped.
    own = {k: jnp.stack(each) for k, each in enumerate(leaves) if any(x is not each[0] for x in each)}

    def of_version(own: dict[int, Any]) -> Result:
        version = [own.get(k, each[0]) for k, each in enumerate(leaves)]
        return summarise(jax.tree.unflatten(structure, version))

    try:
        return jax.tree.map(lambda x: x[0], jax.vmap(of_version, axis_name=VERSIONS)(own))
    except NotImplementedError:  # vmap cannot take some callbacks.
        return summarise(first)
