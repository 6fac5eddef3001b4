"""Each declared formula, traced alone on arrays, to see what it does with them. Nothing is compiled."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr
from jaxtyping import Array

from hhjax.declaration.formulas import arguments, call
from hhjax.declaration.model import Model
from hhjax.engine.problem import Period, Problem

# A prime, so that only what hangs on such an array has a size that it divides.
POINTS = jax.ShapeDtypeStruct((100_003,), float)


class Probe(NamedTuple):
    name: str
    problem: Problem
    """Whose variables it reads."""
    formula: Callable

    @property
    def label(self) -> str:
        return self.name + (self.problem.status and f" ({self.problem.status})")

    def results(self, value_of: Callable[[str], Array]) -> list[Array]:
        """Given each variable but the period and types. Empty if it fails: the engine reports that."""
        variables = {name: value_of(name) for name in arguments(self.formula)} | self.problem.fixed
        try:
            return [jnp.asarray(x, float) for x in jax.tree.leaves(call(self.formula, variables))]
        except Exception:
            return []


def output_probes(period: Period) -> list[Probe]:
    problems = period.problems.values()
    return [Probe(k, p, x) for p in problems for k, x in p.household.outputs.items() if callable(x)]


def probes(period: Period) -> Iterator[Probe]:
    """The formulas that a solve reads."""
    marriage = period.economy.marriage
    for status, problem in period.problems.items():
        household, assets = problem.household, problem.household.assets
        named: dict[str, Any] = {k: getattr(assets, k) for k in ("resources", "arrival", "growth")}
        named |= {k: getattr(household, k) for k in ("utility", "bonus", "bequest")}
        named |= {f"the law of {k}": law for k, law in problem.laws.items()}
        if marriage and problem is period.main:
            named |= {"share_w": marriage.share_w, "divorce_cost": marriage.divorce_cost}
        if marriage and marriage.meeting and status == "single_w":
            new = {**marriage.meeting.partner, **marriage.meeting.couple}
            named |= {f"a meeting's {k}": x for k, x in new.items()}
            named |= {"a meeting's probability": marriage.meeting.probability}
        yield from (Probe(name, problem, formula) for name, formula in named.items() if callable(formula))


def _pools(program: Jaxpr) -> bool:
    """Whether a step turns all the points into fewer numbers. It does not look inside loops or branches."""
    spans = lambda variables: any(
        math.prod(x.aval.shape) % POINTS.size == 0 for x in variables if x.aval.size
    )
    needed = {id(x) for x in program.outvars}
    # The sum in `jax.grad(lambda x: f(x).sum())` is traced and never read.
    for step in filter(lambda step: needed & {*map(id, step.outvars)}, reversed(program.eqns)):
        needed.update(map(id, step.invars))
        if step.primitive.name == "jit":
            if _pools(step.params["jaxpr"].jaxpr):
                return True
        elif spans(step.invars) and not spans(step.outvars):
            return True
    return False


def complaints_of_pooling(model: Model) -> list[str]:
    """A formula gets many households at once, and a result that pools them broadcasts without an error."""
    period, found = Period(model, 0, 0), []
    for probe in (*probes(period), *output_probes(period)):
        if _pools(jax.make_jaxpr(lambda x, probe=probe: probe.results(lambda _: x))(POINTS).jaxpr):
            found.append(
                f"The formula for {probe.label} mixes the households that it is given, so results have no "
                "meaning. Work element by element: write jnp.maximum for jnp.max, and give jnp.sum an axis."
            )
    return found
