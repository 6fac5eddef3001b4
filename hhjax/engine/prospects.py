"""The marginal value of saving between a solution's rows, in the float32 that a household's search reads."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hhjax.engine.problem import Problem
from hhjax.engine.tables import Tables
from hhjax.household.egm import marginal_values
from hhjax.numerics.curves import tiny
from hhjax.numerics.interpolation import pick, total
from hhjax.numerics.staging import stage

# The steepest row is scaled to this, which leaves the others 67 orders of magnitude.
_STEEPEST, _FLATTEST = 1e30, 1e-37


class Prospects(NamedTuple):
    """Positions in the inverse table are logarithms, and mixing those spares each household one.

    That will do between neighbouring nodes. But the rows of a Markov state lie far apart on any grid,
    and an expectation over them is a mean of the slopes themselves.
    """

    rows: Float[Array, "rows assets"]
    """Positions or, with a Markov state, slopes in the unit of their asset node."""
    position_of_unit: Float[Array, " assets"] | None

    def positions(self, tables: Tables, corners: list[tuple[Array, Array]]) -> Float[Array, "*points assets"]:
        """Of a mixture of rows, each with its weight."""
        mixed = total([w.astype(jnp.float32)[..., None] * pick(self.rows, row) for row, w in corners])
        if self.position_of_unit is None:
            return mixed
        nodes = jnp.log(jnp.maximum(mixed, _FLATTEST)) * (1 / tables.inverse.step).astype(jnp.float32)
        unit = self.position_of_unit.reshape(*(1,) * (nodes.ndim - 1), -1)
        return stage(jnp.clip(unit + nodes, 0, tables.inverse.log_C.shape[1] - 1))


def prospects(problem: Problem, tables: Tables, continuation: Float[Array, "*rows assets"]) -> Prospects:
    tables, savings, values = lax.stop_gradient((tables, problem.savings, continuation))
    marginal = stage(jax.vmap(marginal_values, (None, 0))(savings, values.reshape(-1, len(savings))))
    if not problem.markov:
        return Prospects(stage(tables.search_position(marginal).astype(jnp.float32)), None)
    top = jnp.maximum(jnp.abs(marginal).max(axis=0), tiny(marginal))
    unit = tables.inverse.position(top) - jnp.log(_STEEPEST) / tables.inverse.step
    return Prospects(*stage([x.astype(jnp.float32) for x in (stage(marginal / top[None]) * _STEEPEST, unit)]))
