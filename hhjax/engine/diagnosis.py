"""Turning the flags of compiled code into errors that say where things went wrong."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hhjax.declaration.formulas import evaluate
from hhjax.declaration.model import Model
from hhjax.engine.doubts import advice_on_pole, warn_of_doubts
from hhjax.engine.flatness import REMEDY, are_too_many
from hhjax.engine.problem import Period, Problem
from hhjax.engine.records import BAD_CHANCE, IN_DEBT, NOT_FINITE, ON_A_JUMP, TOO_FLAT, TOO_RICH
from hhjax.engine.tables import Tables, row_conditions
from hhjax.errors import InputError, NumericalError
from hhjax.household.inverse import LARGEST_SOUND_C
from hhjax.numerics.precision import precision
from hhjax.numerics.tracing import known

PAST_THE_CAP = f"over {LARGEST_SOUND_C:g}, the most that the engine holds"
LARGER_UNITS = "Measure money in larger units, or check that resources do not explode"
# In small models, the shares who take an option were off by about a fifth of the share of such rows.
_MOST_ON_A_JUMP = 0.03


def _listed(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={float(value):g}" for name, value in values.items())


def all_sound(tables: Mapping[str, Tables], first_bad: Mapping[str, Array]) -> Array:
    flags = [(table.valid & table.inverse_holds).all() for table in tables.values()] + [
        (x < 0).all() for x in first_bad.values()
    ]
    return jnp.stack(flags).all()


def _check_endowments(problem: Problem, variables: Mapping[str, Array], where: str) -> None:
    for uses, formula in problem.household.endowments.items():
        amount = float(evaluate(formula, variables))
        if not (amount > 0 or (amount == 0 and len(uses) == 1)):
            raise NumericalError(
                f"The endowment of {', '.join(uses)} is {amount:g} {where}, but must be positive. "
                "A small amount such as 1e-6 can stand for none."
            )


def check_tables(model: Model, tables: Mapping[str, Tables]) -> None:
    """Raise for a within-period problem that failed, or warn of one in doubt, if that can be known here."""
    found = known({status: (x.valid, x.inverse_holds, x.doubts) for status, x in tables.items()})
    is_clear = lambda flags, holds, doubts: flags.all() and holds.all() and np.max(doubts) < 0
    if found is None or all(is_clear(*x) for x in found.values()) or (model := known(model)) is None:
        return
    for status, (flags, holds, doubts) in found.items():
        for t, row, node in np.argwhere(~np.asarray(flags))[:1]:
            problem = Period(model, t, 0).problems[status]
            held, mu_node = row_conditions(problem)
            variables = problem.variables({name: jnp.asarray(x[row]) for name, x in held.items()})
            where = {name: variables[name] for name in held}
            where |= {"mu": problem.weights[mu_node[row]]} if problem.members == 2 else {}
            _check_endowments(problem, variables, f"in period {t}{' at ' * bool(where)}{_listed(where)}")
            where["C"] = np.geomspace(*problem.household.consumption_range, flags.shape[-1])[node]
            raise NumericalError(
                f"The within-period problem{status and ' of ' + status} has no regular optimum in "
                f"period {t} at {_listed(where)}. Check that utility is finite, increasing and "
                "strictly concave in C there, or narrow the consumption_range."
                + " In 32 bits utility can also round to zero: measure money so that C is about 1."
                * (precision() == 32)
                + f" {advice_on_pole(problem, int(doubts.use_with_pole[t]))}".rstrip()
            )
        if not holds.all() and tables[status].method.name == "egm":
            raise InputError(
                f"The declared inverse_marginal_utility{status and ' of ' + status} does not invert marginal "
                "utility at these parameters. Use the method 'iegm', which needs no inverse."
            )
        if not holds.all():
            raise NumericalError(
                f"The inverse table{status and ' of ' + status} cannot be built on these nodes: "
                "choose them nearer to the consumption_range."
            )
        warn_of_doubts(model, status, doubts)


def check_values_found(model: Model, first_bad: Mapping[str, Array]) -> None:
    """Raise for a value that is not finite, if that can be known here."""
    found = known(first_bad)
    if found is None or all((x < 0).all() for x in found.values()) or (model := known(model)) is None:
        return
    # Periods are solved backwards, so the last bad one is the source.
    failures = [
        (t, s != "married", s, slot) for s, x in found.items() for slot, t in np.argwhere(np.asarray(x) >= 0)
    ]
    if failures:
        t, _, status, slot = max(failures, key=lambda failure: failure[:2])
        period = Period(model, t, slot)
        problem = period.problems[status]
        mu_node, *nodes = np.unravel_index(found[status][slot, t], problem.shape)
        held = {name: problem.axis(name)[node] for name, node in zip(problem.axes, nodes, strict=True)}
        where = {name: x for name, x in problem.variables(held).items() if name != "t"}
        where |= {"mu": problem.weights[mu_node]} if problem.members == 2 else {}
        raise NumericalError(
            f"The value{status and ' of ' + status} is not finite in period {t} at {_listed(where)}. "
            "Check the resources, laws of motion, bonus and bequest there."
        )


def check_flags(flags: Array, states: Mapping[str, Array]) -> None:
    """Raise for the first simulated household that went wrong, if that can be known here."""
    found = known(flags)
    if found is None:
        return
    complaints = {
        NOT_FINITE: "has consumption that is not finite. Check its initial states and the laws of motion",
        BAD_CHANCE: "meets chances that are not probabilities. Keep survival, a meeting's probability and "
        "the initial `married` from 0 to 1, and have those of each transition, meeting and "
        "draw.choice sum to 1",
        IN_DEBT: "cannot reach the borrowing limit even by consuming nothing. Raise its resources",
        TOO_RICH: f"consumes {PAST_THE_CAP}. {LARGER_UNITS}",
    }
    if are_too_many(found & TOO_FLAT > 0):
        complaints[TOO_FLAT] = f"has a marginal utility too small for this precision. {REMEDY}"
    for bit, complaint in complaints.items():
        if np.any(found & bit):
            t, household = np.argwhere(found.T & bit)[0]
            where = known({name: x[household, t] for name, x in states.items()})
            at = f" at {_listed(where)}" if where else ""
            raise NumericalError(f"In period {t}, household {household}{at} {complaint}.")
    if np.mean(found & ON_A_JUMP > 0) > _MOST_ON_A_JUMP:
        warnings.warn(
            f"In over {_MOST_ON_A_JUMP:.0%} of the rows, a couple bargains to a weight at which its discrete "
            "choice switches. Which option it then takes depends on where the nodes of mu lie, however many "
            "there are. Give the couple a taste_shock.",
            RuntimeWarning,
            stacklevel=1,
        )


@jax.jit
def _finite_by_period(columns: dict[str, Array]) -> dict[str, Array]:
    return {name: jnp.isfinite(x).all(axis=0) for name, x in columns.items()}


def check_columns(columns: Mapping[str, Array]) -> None:
    """Raise for a simulated column that is not finite, if that can be known here."""
    for name, finite in (known(_finite_by_period(dict(columns))) or {}).items():
        for t in np.flatnonzero(~finite)[:1]:
            household = int(jnp.argmin(jnp.isfinite(columns[name][:, t])))
            where = f"for household {household} in period {t}"
            raise NumericalError(f"{name} is not finite {where}. Check its formula.")
