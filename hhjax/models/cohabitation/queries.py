"""Values, choices and thresholds at the states a user asks for."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hhjax.errors import InputError, unknown
from hhjax.models.cohabitation import states
from hhjax.models.cohabitation.backward import Values, mean_qualities
from hhjax.models.cohabitation.decisions import Gaps, Situation, anchor_stencil, first_root
from hhjax.models.cohabitation.economics import MARRIED, SINGLE, STATUSES
from hhjax.models.cohabitation.learning import learning
from hhjax.numerics.grids import subdivide
from hhjax.numerics.interpolation import at_node, linear_stencil
from hhjax.numerics.staging import block_elements, stage
from hhjax.numerics.tracing import is_traced

# At a fixed belief, values bend a little within the signal's cells.
_PARTS_OF_A_CELL = 10
_FEWEST_POINTS = 1024


@jax.jit
def _evaluate(
    model: Any, values: Values, here: Situation, traits: states.Traits, theta_hat: Array, epsilon: Array
) -> dict[str, Array]:
    """For points that come in blocks, along axis 1."""
    law = learning(model)
    nodes = law.sd[0] * states.signal_nodes(model)
    line = subdivide(nodes, _PARTS_OF_A_CELL)

    def one_block(block: tuple[Situation, states.Traits, Array, Array]) -> dict[str, Array]:
        here, traits, theta_hat, epsilon = block
        mu = mean_qualities(model)[here.mu_type]
        # The signal that is asked for, and then the line on which to look for thresholds.
        signal = jnp.concatenate(
            [(epsilon - mu)[None], jnp.broadcast_to(line[:, None], (len(line), len(mu)))]
        )
        anchor = jnp.where(here.before == SINGLE, 0, theta_hat - mu - law.gain[here.stage(model)] * signal)
        both = at_node(jnp.arange(2)[:, None, None])
        further = anchor_stencil(model, anchor), both, stage(linear_stencil(nodes, signal))
        cohabit, marry = stage(here.together(model, values, traits, *further))
        apart = jax.vmap(lambda one, own: one.apart(model, values, own))(here, traits)
        cohabit = jnp.where(here.before == MARRIED, marry - 1, cohabit)  # never the best
        gaps = Gaps(line, cohabit[1:] - apart, marry[1:] - apart, jnp.array(True))
        together, partnered = gaps.reservation(), jnp.maximum(cohabit[0], marry[0])
        # Which of the two is better does not matter in the cells where being single beats both.
        moot = jnp.pad(line[1:-1, None] <= together, ((0, 2), (0, 0)))
        wedding = jnp.maximum(together, first_root(line, jnp.where(moot, -1, gaps.lead())))
        return {
            "V": jnp.maximum(partnered, apart),
            "V_single": apart,
            "V_cohabiting": cohabit[0],
            "V_married": marry[0],
            "cohabiting": ((partnered > apart) & (marry[0] <= cohabit[0])).astype(float),
            "married": ((partnered > apart) & (marry[0] > cohabit[0])).astype(float),
            "epsilon_together": mu + together,
            "epsilon_marry": mu + wedding,
        }

    return jax.lax.map(one_block, (here, traits, theta_hat, epsilon))


def evaluate_at(model: Any, values: Values, asked: Mapping[str, Any]) -> dict[str, Array]:
    given = dict(asked)
    if "status" not in given:
        raise InputError(f"Give last period's status: one of {', '.join(STATUSES)}.")
    if not isinstance(status := given.pop("status"), str) or status not in STATUSES:
        raise unknown("status", status, STATUSES)
    before = STATUSES.index(status)
    needed = ["t", "epsilon", *["theta_hat", "duration"] * (before != SINGLE), *states.covariate_names(model)]
    defaults = {"duration": 1, "children": 0, "youngest": 0, "mu_type": model.grids["quadrature"] // 2}
    shape = states.check_states(model, given, needed, [name for name in defaults if name not in needed])
    if (size := math.prod(shape)) == 0:
        raise InputError("The states are empty: give at least one point.")

    # Sizes come in powers of two, so that few queries compile anew.
    padded = max(1 << (size - 1).bit_length(), _FEWEST_POINTS)
    seats = np.minimum(np.arange(padded), size - 1)
    flat = {}
    for name, x in ({"theta_hat": 0, "before": before} | defaults | given).items():
        xp: Any = jnp if is_traced(x) else np
        x = xp.broadcast_to(xp.asarray(x, float), shape).ravel()[seats]
        cap = {"children": model.max_children, "youngest": model.max_child_age}.get(name, 2**30)
        flat[name] = xp.minimum(x, cap).astype(np.int32) if name in Situation._fields else x
    here = Situation(*(flat[name] for name in Situation._fields))
    points = (here, states.traits_of(model, flat, padded), flat["theta_hat"], flat["epsilon"])
    block = min(block_elements() // 128, padded)
    found = _evaluate(
        model, values, *jax.tree.map(lambda x: x.reshape(padded // block, block, *x.shape[1:]), points)
    )
    if before == MARRIED:
        del found["V_cohabiting"], found["cohabiting"], found["epsilon_marry"]
    if is_traced(found):
        return {name: x.ravel()[:size].reshape(shape) for name, x in found.items()}
    # In NumPy, where JAX would compile a slice for each new shape.
    return jax.device_put({name: np.asarray(x).ravel()[:size].reshape(shape) for name, x in found.items()})
