"""A warning for moments that pool households without a helper, where that spoils their derivatives.

Random events count through the households' weights, which `jnp.mean(x)` or a regression does not read.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from hhjax.numerics.tracing import warn_if_differentiated
from hhjax.panel import VERSIONS, Panel
from hhjax.panel_versions import on_versions

Moments = Mapping[str, Array]


def pooled_by_hand(summarise: Callable[[Panel], Moments], panel: Callable[[], Panel]) -> tuple[str, ...]:
    """These moments differ between versions of the panel, whereas a helper gives all versions one result."""
    names: list[str] = []
    noting = custom_vmap(lambda found: found)

    @noting.def_vmap
    def note(_: int, differs: list[dict[str, bool]], found: Moments) -> tuple[Moments, Any]:
        names.extend(name for name, does in differs[0].items() if does)
        return found, differs[0]

    jax.eval_shape(lambda: on_versions(lambda version: noting(summarise(version)), [panel()]))
    return tuple(names)


def with_weights(panel: Panel, found: dict[str, Array]) -> dict[str, Array]:
    """Mark what a model has pooled with the panel's own weights, and without looking ahead."""
    return {k: jax.lax.all_gather(x, VERSIONS)[0] for k, x in found.items()} if panel._is_version else found


def warn_if_chances_move(names: tuple[str, ...], likelihood: Array) -> None:
    if names:
        warn_if_differentiated(
            likelihood,
            f"The derivatives of {', '.join(map(repr, names))} miss the change in the chances of random "
            "events, such as deaths, Markov moves and meetings. Pool households with panel.mean, "
            "panel.variance, panel.quantile or panel.share_below, and not with jnp.mean or the like.",
        )
