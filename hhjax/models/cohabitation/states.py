"""The states and the representative types: their nodes, their order, and the values they may take."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hhjax.errors import InputError
from hhjax.given import FINITE, Rule, check_given, whole
from hhjax.numerics.interpolation import Stencil, at_node, linear_stencil
from hhjax.numerics.tracing import is_traced

COVARIATE_EFFECTS = ("alpha_x", "delta_x", "gamma_x")
_REACH = {"epsilon": 4.5, "theta_hat": 3.0}


def covariate_names(model: Any) -> list[str]:
    return model.covariates.replace(",", " ").split()


def nodes_of(model: Any, name: str) -> np.ndarray:
    """In NumPy, so that what follows from the nodes alone need not be compiled.

    The signal's are in standard deviations of a first signal, and the belief's in those of the
    match quality. Both are closest where the thresholds lie. A covariate's count n means 0 to n - 1.
    """
    if isinstance(grid := model.grids[name], tuple):
        return np.array(grid)
    z = np.linspace(-1, 1, grid)
    return _REACH[name] * (z + z**3) / 2 if name in _REACH else np.arange(float(grid))


def covariate_nodes(model: Any) -> list[np.ndarray]:
    return [nodes_of(model, name) for name in covariate_names(model)]


def type_shape(model: Any) -> tuple[int, ...]:
    """The counts of each covariate's nodes, and last of the mean match quality's."""
    return (*map(len, covariate_nodes(model)), model.grids["quadrature"])


def signal_nodes(model: Any) -> Float[Array, " signals"]:
    return jnp.asarray(nodes_of(model, "epsilon"), float)


def anchor_nodes(model: Any) -> Float[Array, " anchors"]:
    return jnp.asarray(nodes_of(model, "theta_hat"), float)


def families(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """The number of children and the youngest's age in each family, the childless first."""
    children, youngest = np.indices((model.max_children, model.max_child_age)).reshape(2, -1) + 1
    return np.append(0, children), np.append(0, youngest)


def family_index(model: Any, children: Any, youngest: Any) -> Any:
    return (children > 0) * ((children - 1) * model.max_child_age + youngest)


class Traits(eqx.Module):
    """People's covariates."""

    x: Float[Array, "people covariates"]
    between: tuple[bool, ...] = eqx.field(static=True)
    """Whether anyone lies between a covariate's nodes. Each that does doubles a look-up's cost."""

    def select(self, people: Any) -> "Traits":
        return Traits(self.x[people], self.between)

    def stencils(self, model: Any) -> list[Stencil]:
        """(4.25) with a triangular kernel, which is exact at the nodes and for linear effects."""
        found = []
        for k, nodes in enumerate(covariate_nodes(model)):
            line = linear_stencil(jnp.asarray(nodes, float), self.x[..., k])
            found.append(line if self.between[k] else at_node(line.start + (line.weights[1] > 0.5)))
        return found


def traits_of(model: Any, columns: Mapping[str, Any], people: int) -> Traits:
    values = [columns[name] for name in covariate_names(model)]
    between = [
        is_traced(x) or not np.isin(x, nodes).all()
        for x, nodes in zip(values, covariate_nodes(model), strict=True)
    ]
    xp: Any = jnp if is_traced(values) else np
    x = xp.stack([xp.zeros(people), *(xp.broadcast_to(x, (people,)) for x in values)], axis=1)[:, 1:]
    return Traits(x.astype(jnp.result_type(float)), tuple(between))


def _within(nodes: np.ndarray) -> Rule:
    # A panel in 32 bits holds the end nodes rounded.
    slack = 1e-6 * np.abs(nodes).max()
    words = f"from {nodes[0]:g} to {nodes[-1]:g}, the ends of its grid (see with_grids)"
    return Rule(lambda x: (x >= nodes[0] - slack) & (x <= nodes[-1] + slack), words)


def rules(model: Any) -> dict[str, Rule]:
    """For each state, a test of its values and the same in words. Counts beyond a cap are capped."""
    flag = Rule(lambda x: (x == 0) | (x == 1), "0 or 1")
    return {
        "t": whole(0, model.T - 1),
        "mu_type": whole(0, model.grids["quadrature"] - 1),
        "duration": whole(1),
        **dict.fromkeys(("children", "youngest"), whole(0)),
        **dict.fromkeys(("cohabiting", "married", "birth"), flag),
        **dict.fromkeys(("theta_hat", "epsilon"), FINITE),
        **dict(zip(covariate_names(model), map(_within, covariate_nodes(model)), strict=True)),
    }


def check_states(
    model: Any, given: Mapping[str, Any], needed: Sequence[str], optional: Sequence[str]
) -> tuple[int, ...]:
    """Check a user's states, and return the shape that they broadcast to."""
    shape = check_given(given, rules(model), needed, optional)
    seen = {name: np.asarray(x, float) for name, x in given.items() if not is_traced(x)}
    family = [given.get(name, 0) for name in ("children", "youngest")]
    if not is_traced(family) and np.any((seen.get("children", 0) > 0) != (seen.get("youngest", 0) > 0)):
        raise InputError("youngest must be at least 1 where there are children, and 0 where there are none.")
    if np.any(seen.get("cohabiting", 0) * seen.get("married", 0)):
        raise InputError("Nobody can be both cohabiting and married.")
    return shape
