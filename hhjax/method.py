"""Ways to solve the saving problem."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from hhjax.declaration.checks import check_nodes
from hhjax.errors import InputError, check_count, unknown
from hhjax.household.inverse import INTERPOLATIONS

METHODS = ("iegm", "egm", "egm-numerical", "vfi")

_ALLOCATIONS = {"egm-numerical": ("table", "nested"), "vfi": ("table", "nested", "simultaneous")}


@dataclass(frozen=True)
class Method:
    """A method with its variants, for `solve(method=...)`. All precompute expectations.

    Attributes:
        name: "iegm" reads consumption from a table of the inverse marginal utility; "egm"
            from the declared `inverse_marginal_utility`; "egm-numerical" finds it as a root;
            "vfi" maximises utility plus the value of saving.
        allocation: How "egm-numerical" and "vfi" split consumption while they solve: by
            the "table", or anew for every trial ("nested"), or for "vfi" together with
            savings ("simultaneous").
        inverse: How "iegm" makes its table: by "flipping" marginal utility at nodes of
            consumption, or by "roots" at nodes of marginal utility.
        nodes: Those nodes, or how many to space evenly in logs. By default the grid `C`.
        interpolation: Between them: monotone "cubic" or linear in "log"s, "linear" in
            levels, or linear in the "reciprocal" of consumption.
    """

    name: str = "iegm"
    _: KW_ONLY
    allocation: str = "table"
    inverse: str = "flipping"
    nodes: int | Sequence[float] | None = None
    interpolation: str = "cubic"

    def __post_init__(self) -> None:
        options = {
            "name": METHODS,
            "allocation": _ALLOCATIONS.get(self.name, ("table",)),
            "inverse": ("flipping", "roots"),
            "interpolation": INTERPOLATIONS,
        }
        for field, allowed in options.items():
            if getattr(self, field) not in allowed:
                where = ("method", "") if field == "name" else (field, f"for the method {self.name}")
                raise unknown(where[0], getattr(self, field), allowed, where[1])
        if np.ndim(self.nodes):  # type: ignore[arg-type]
            nodes = check_nodes("The inverse table", self.nodes, 3)
            if nodes[0] <= 0:
                raise InputError(f"The inverse table needs positive nodes, not {nodes[0]:g}.")
            object.__setattr__(self, "nodes", tuple(nodes.tolist()))
        elif self.nodes is not None:
            object.__setattr__(self, "nodes", check_count("The inverse table's nodes", self.nodes, 3))
        if self.name != "iegm" and (self.inverse, self.nodes, self.interpolation) != (
            "flipping",
            None,
            "cubic",
        ):
            raise InputError(f"inverse, nodes and interpolation are variants of iegm, not of {self.name}.")


def as_method(method: Method | str) -> Method:
    if not isinstance(method, Method | str):
        raise InputError(f"method must be a name such as 'iegm', or a hhjax.Method, not {method!r}.")
    return Method(method) if isinstance(method, str) else method
