"""Observed histories: from a long table to checked arrays of people by periods."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hhjax.errors import InputError
from hhjax.given import Rule
from hhjax.models.cohabitation import economics, states
from hhjax.models.cohabitation.economics import COHABITING, MARRIED, SINGLE

_PERSON = "household"
_NEEDED = ("t", "cohabiting", "married", "birth")
_OPTIONAL = ("children", "youngest", "duration")


class Histories(NamedTuple):
    """The states at the end of each period, as NumPy or JAX arrays of people by periods.

    Outside a person's own rows they are valid, and mean nothing.
    """

    status: Any
    duration: Any
    birth: Any
    children: Any
    youngest: Any
    counted: Any
    """The rows that follow a person's first single one. Before it, the couple's beliefs are unknown."""
    traits: Any


class _Table:
    """The rows in order of person and period, and errors that say which row is at fault."""

    def __init__(self, frame: pd.DataFrame) -> None:
        try:
            person, people = pd.factorize(frame[_PERSON], sort=True)
        except TypeError:
            raise InputError(
                f"The column {_PERSON!r} must hold numbers or names that can be sorted."
            ) from None
        for row in frame.index[person < 0][:1]:
            raise InputError(f"Row {row} of the data has no {_PERSON}.")
        order = np.lexsort((pd.to_numeric(frame["t"], errors="coerce").astype(float), person))
        self.frame, self.person, self.people = (
            frame.iloc[order],
            person[order],
            pd.Index(people, name=_PERSON),
        )
        self.first = np.diff(self.person, prepend=-1) > 0

    def refuse(self, wrong: np.ndarray, fault: str, shown: Any = None) -> None:
        for row in np.flatnonzero(wrong)[:1]:
            where = f"Person {self.people[self.person[row]]} in period {self.frame['t'].iloc[row]}"
            others = f" In all, {wrong.sum():,} rows have this fault." * bool(wrong.sum() > 1)
            raise InputError(
                f"{where}: {fault.replace('{}', '' if shown is None else str(shown[row]))}.{others}"
            )

    def numbers(self, name: str, rule: Rule) -> np.ndarray:
        """A column's values, with NaN where an optional one gives none."""
        if name not in self.frame.columns:
            return np.full(len(self.frame), np.nan)
        given = self.frame[name]
        x = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
        wrong = ~rule.allows(x) & ~(given.isna().to_numpy() & (name in _OPTIONAL))
        self.refuse(wrong, f"{name} is {{}}, but must be {rule.words}", given.to_numpy())
        return x


def read_histories(model: Any, frame: pd.DataFrame) -> tuple[pd.Series, Histories]:
    """Each person's count of choices, in sorted order, and the histories."""
    covariates = states.covariate_names(model)
    if missing := [name for name in (_PERSON, *_NEEDED, *covariates) if name not in frame.columns]:
        raise InputError(f"The data lack the columns {', '.join(missing)}.")
    if frame.columns.has_duplicates:
        raise InputError(f"The data have the column {frame.columns[frame.columns.duplicated()][0]!r} twice.")
    table, rules = _Table(frame), states.rules(model)
    x = {name: table.numbers(name, rules[name]) for name in (*_NEEDED, *_OPTIONAL, *covariates)}
    t, later = x["t"].astype(int), ~table.first
    status = (COHABITING * x["cohabiting"] + MARRIED * x["married"]).astype(int)
    table.refuse(status > MARRIED, "the row is both cohabiting and married")
    table.refuse(later & (t == np.roll(t, 1)), "there is a duplicate row")
    table.refuse(later & (t > np.roll(t, 1) + 1), "there is a gap since period {}", np.roll(t, 1))
    table.refuse(
        later & (status == COHABITING) & (np.roll(status, 1) == MARRIED),
        "married to cohabiting is impossible: a period single must come between",
    )
    for name in covariates:
        table.refuse(
            later & (x[name] != np.roll(x[name], 1)), f"{name} changes, but a covariate must be fixed"
        )

    shape = (len(table.people), model.T)

    def spread(column: np.ndarray, filler: int = 0) -> np.ndarray:
        wide = np.full(shape, filler, np.int32)
        wide[table.person, t] = column
        return wide

    follows, status, birth = spread(later) > 0, spread(status), spread(x["birth"])
    children, youngest, duration = map(spread, _opening_states(model, table, x), (0, 0, 1))
    counted = np.zeros(shape, bool)
    for now in range(1, model.T):
        on, last = follows[:, now], now - 1
        family = economics.next_family(model, children[on, last], youngest[on, last], birth[on, now])
        children[on, now], youngest[on, now] = family
        duration[on, now] = economics.next_duration(duration[on, last], status[on, last], status[on, now])
        counted[:, now] = on & (counted[:, last] | (status[:, last] == SINGLE))
    implied, stated = children[table.person, t], np.minimum(x["children"], model.max_children)
    table.refuse(
        np.abs(stated - implied) > 0, "children does not agree with the births, which give {}", implied
    )
    if not counted.any():
        raise InputError("The data have no choice to explain: nobody has a row after a single one.")
    traits = states.traits_of(model, {name: x[name][table.first] for name in covariates}, shape[0])
    choices = pd.Series(counted.sum(axis=1), table.people)
    return choices, Histories(status, duration, birth, children, youngest, counted, traits)


def _opening_states(model: Any, table: _Table, x: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    """The children, the youngest's age and the duration, of which only each first row's are used."""
    fill = lambda name, default: np.where(np.isnan(x[name]), default, x[name])
    children, youngest = fill("children", x["birth"]), fill("youngest", x["birth"])
    table.refuse(
        table.first & (((children > 0) != (youngest > 0)) | ((x["birth"] > 0) & (youngest != 1))),
        "a first row needs youngest at 1 after a birth, at least 1 with children, and 0 with none",
    )
    return (
        np.minimum(children, model.max_children),
        np.minimum(youngest, model.max_child_age),
        np.minimum(fill("duration", 1), model.max_duration + 1),
    )
