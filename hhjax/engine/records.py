"""What a simulation keeps of each household and period, and under which names."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hhjax.declaration.formulas import arguments
from hhjax.engine.marriage import singles_of
from hhjax.engine.problem import Period, Problem
from hhjax.household.inverse import LARGEST_SOUND_C

Values = Float[Array, "*rows"]

# Bits of a record's flags.
NOT_FINITE, IN_DEBT, OFF_GRID, TOO_FLAT, TOO_RICH, DEAD, BAD_CHANCE = 1, 2, 4, 8, 16, 32, 64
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


def not_probabilities(chances: Sequence[Array]) -> Array:
    """Whether any is negative or their sum is not one, beyond what rounding a table to 3 decimals leaves."""
    each = jnp.stack(jnp.broadcast_arrays(*chances))
    return ~((each.min(axis=0) > -1e-6) & (jnp.abs(each.sum(axis=0) - 1) <= 5e-4 * len(each) + 1e-6))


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
    own = [*period.main.columns, *single_columns(period)]
    return list(dict.fromkeys([*marital, *own, *growth_columns(period)]))


def growing_people(period: Period) -> dict[str, str]:
    """The sex of each person whom a row follows for life, under the name of that person's growth."""
    marriage = period.economy.marriage
    his = {"growth_m": "m"} if marriage and not marriage.meeting else {}
    return {"growth": "w"} | his if period.growing else {}


def growth_columns(period: Period) -> dict[str, str]:
    """Those that the panel gets. A declaration's own variable keeps its name."""
    return {name: sex for name, sex in growing_people(period).items() if name not in period.main.columns}


def choice_columns(period: Period) -> dict[str, Array]:
    """The values of each column that holds a discrete choice."""
    singles = singles_of(period).items()
    alone = {
        column_name(k, sex, period.main): x for sex, single in singles for k, x in single.choices.items()
    }
    return alone | period.main.choices


def unsafe_to_compare(period: Period, twins: bool) -> dict[str, bool]:
    """The columns whose comparison loses part of a derivative, and whether one with zero does too.

    The likelihood counts Markov moves, and twins count choices, among them the one to earn nothing.
    """
    unsafe = dict.fromkeys(["mu"] * bool(period.economy.marriage) + [*growth_columns(period)], True)
    unsafe |= {} if twins else dict.fromkeys(marital_events(period), True)
    for sex, problem in {**singles_of(period), "": period.main}.items():
        outputs, counted = problem.household.outputs, {*problem.choices} if twins else set()
        for name in problem.columns:
            reads = {*arguments(outputs[name])} if name in outputs else {name}
            if reads - {*problem.fixed, *problem.markov, *counted}:
                unsafe[column_name(name, sex, period.main) if sex else name] = not reads & counted
    return unsafe


def blank_record(period: Period, shape: tuple[int, ...]) -> Record:
    columns = {name: jnp.zeros(shape) for name in column_names(period)}
    chosen = {name: [jnp.zeros(shape, jnp.float32)] * len(x) for name, x in choice_columns(period).items()}
    return Record(columns, chosen, jnp.zeros(shape), jnp.zeros(shape, jnp.int8), jnp.zeros(shape, jnp.int32))
