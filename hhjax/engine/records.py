"""What a simulation keeps of each household and period, and under which names."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hhjax.declaration.formulas import arguments
from hhjax.engine.marriage import singles_of
from hhjax.engine.problem import Period, Problem
from hhjax.household.inverse import LARGEST_SOUND_C
from hhjax.numerics.tracing import is_traced

Values = Float[Array, "*rows"]

# Bits of a record's flags.
NOT_FINITE, IN_DEBT, OFF_GRID, TOO_FLAT, TOO_RICH, DEAD, BAD_CHANCE, ON_A_JUMP = (1 << k for k in range(8))
# One row with any of these spoils a simulation.
FATAL = NOT_FINITE | IN_DEBT | TOO_RICH | BAD_CHANCE


class Row(NamedTuple):
    """The part of a record that can jump with a decision."""

    columns: dict[str, Values]
    chosen: dict[str, list[Values]]


class Record(NamedTuple):
    columns: dict[str, Values]
    chosen: dict[str, list[Values]]
    """For each discrete choice, an indicator of each of its values."""
    likelihood: Values
    flags: Int[Array, "*rows"]
    number: Int[Array, "*rows"]
    """Whose record this is, counted from 1; an empty seat has 0."""
    twin: "TwinRecord | None" = None

    @property
    def row(self) -> Row:
        return Row(self.columns, self.chosen)


class TwinRecord(NamedTuple):
    """Of the twin that a household has as it leaves a period. See `engine.twins`."""

    row: Row
    odds: Values
    stake: Values
    by_choice: Int[Array, "*rows"]
    is_new: Int[Array, "*rows"]
    """One if the two parted in this period."""
    without_jumps: Row
    """The household's own row, whose derivative here is blind to its jumps."""


def in_debt(columns: Mapping[str, Any]) -> Any:
    """Whether the budget leaves less than nothing to consume, beyond rounding."""
    return columns["C"] < -1e-5 * abs(columns["savings"])


def too_rich(columns: Mapping[str, Any]) -> Any:
    """Whether consumption nears the number that stands in for infinity."""
    return columns["C"] > LARGEST_SOUND_C


def column_name(name: str, sex: str, couple: Problem) -> str:
    """Where a single's variable goes: in her or his own column if the couple has one."""
    own = f"{name.removesuffix('_j')}_{sex}"
    return own if own in couple.columns and name not in couple.columns else f"{name}_single_{sex}"


def single_columns(period: Period) -> list[str]:
    singles = singles_of(period).items()
    return [column_name(name, sex, period.main) for sex, single in singles for name in single.columns]


def status_columns(period: Period) -> dict[str, bool]:
    """The columns that hold in one status alone, and whether that is marriage."""
    if not period.economy.marriage:
        return {}
    of_couple = {"mu", *period.main.columns}
    return {name: name in of_couple for name in sorted(of_couple ^ set(single_columns(period)))}


def marital_events(period: Period) -> list[str]:
    """The columns of zeros and ones that tell a couple's story."""
    marriage = period.economy.marriage
    return [] if marriage is None else ["married", "divorce", *["wedding"] * bool(marriage.meeting)]


def column_names(period: Period) -> list[str]:
    marital = [*marital_events(period), "mu"] if period.economy.marriage else []
    alone = single_columns(period)
    for name in {name for name in alone if alone.count(name) > 1}:
        warnings.warn(f"Two of a single's variables share the column {name}: rename one.", stacklevel=1)
    own = [*period.main.columns, *alone]
    return list(dict.fromkeys([*marital, *own, *growth_columns(period)]))


def growing_people(period: Period) -> dict[str, str]:
    """The sex of each person whom a row follows for life, under the name of that person's growth."""
    marriage = period.economy.marriage
    his = {"growth_m": "m"} if marriage and not marriage.meeting else {}
    return {"growth": "w"} | his if period.growing else {}


def growth_columns(period: Period) -> dict[str, str]:
    """Those that the panel gets. A declaration's own variable keeps its name."""
    return {name: sex for name, sex in growing_people(period).items() if name not in period.main.columns}


def column_of(problem: Problem, name: str) -> str:
    """Where a variable of any status goes."""
    main = problem.period.main
    return name if problem.status == main.status else column_name(name, problem.status[-1], main)


def _surely_equal(one: Any, other: Any) -> bool:
    """Of declared values, which may be traced."""
    if not is_traced((one, other)):
        return np.array_equal(one, other)
    are_lists = isinstance(one, Sequence) and isinstance(other, Sequence) and len(one) == len(other)
    return one is other or (are_lists and all(map(_surely_equal, one, other)))


def _choosers(period: Period) -> dict[str, list[tuple[Problem, str]]]:
    """For each column that is a discrete choice in every status that has it: who chooses it, by what name.

    A single is left out whose values are the couple's, so that the two share their indicators.
    """
    holders: dict[str, list[tuple[Problem, str]]] = {}
    for problem in period.problems.values():
        for name in problem.columns:
            holders.setdefault(column_of(problem, name), []).append((problem, name))
    found = {}
    for column, each in holders.items():
        if all(name in problem.choices for problem, name in each):
            first, *others = (problem.household.choices[name] for problem, name in each)
            found[column] = each[:1] if all(_surely_equal(first, x) for x in others) else each
    return found


def choice_columns(period: Period) -> dict[str, Array]:
    """The values of each column that holds a discrete choice: the couple's, then any that a single has."""
    return {
        k: jnp.concatenate([p.choices[name] for p, name in each]) for k, each in _choosers(period).items()
    }


def choice_indicators(problem: Problem, indices: Mapping[str, Array]) -> dict[str, list[Values]]:
    """For a status's choices, by their `indices`: an indicator of each value in `choice_columns`."""
    choosers, found = _choosers(problem.period), {}
    for name, index in indices.items():
        if each := choosers.get(column_of(problem, name)):
            counts = [len(p.choices[own]) for p, own in each]
            first = sum(counts[:-1]) if problem.status == each[-1][0].status else 0
            found[name] = [(first + index == k).astype(float) for k in range(sum(counts))]
    return found


def unsafe_to_compare(period: Period, twins: bool) -> dict[str, bool]:
    """The columns whose comparison loses part of a derivative, and whether one with zero does too.

    The likelihood counts Markov moves, and twins count choices, among them the one to earn nothing.
    """
    unsafe = dict.fromkeys(["mu"] * bool(period.economy.marriage) + [*growth_columns(period)], True)
    unsafe |= {} if twins else dict.fromkeys(marital_events(period), True)
    for problem in (*singles_of(period).values(), period.main):
        outputs, counted = problem.household.outputs, {*problem.choices} if twins else set()
        for name in problem.columns:
            reads = {*arguments(outputs[name])} if name in outputs else {name}
            if reads - {*problem.fixed, *problem.markov, *counted}:
                unsafe[column_of(problem, name)] = not reads & counted
    return unsafe


def blank_record(period: Period, shape: tuple[int, ...]) -> Record:
    columns = {name: jnp.zeros(shape) for name in column_names(period)}
    chosen = {name: [jnp.zeros(shape, jnp.float32)] * len(x) for name, x in choice_columns(period).items()}
    return Record(columns, chosen, jnp.zeros(shape), jnp.zeros(shape, jnp.uint8), jnp.zeros(shape, jnp.int32))
