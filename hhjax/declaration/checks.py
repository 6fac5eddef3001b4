"""Checks of a declaration, so that a mistake is reported in the user's names before tracing."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from hhjax.declaration.economy import (
    MARRIED,
    SEXES,
    Continuous,
    Economy,
    Household,
    Markov,
    Marriage,
    Meeting,
    households,
    in_couple,
    type_names,
)
from hhjax.declaration.formulas import arguments
from hhjax.errors import InputError, check_count, unknown
from hhjax.numerics.tracing import is_traced

COMMITMENTS = ("limited", "full", "none", "mutual")

_RESERVED = ("t", "C", "V", "u", "mu", "savings", "resources", "married", "status", "divorce", "alive")
_OF_A_COUPLE = ("u_w", "u_m", "V_w", "V_m", "S_w", "S_m", "mu_post")
_is_stored = ContextVar("is_stored", default=False)


@contextmanager
def opening_stored() -> Iterator[None]:
    """Every file must open, so within this a declaration's number that is out of range only warns."""
    token = _is_stored.set(True)
    try:
        yield
    finally:
        _is_stored.reset(token)


def check_nodes(label: str, nodes: Any, least: int = 2) -> Float[np.ndarray, " nodes"]:
    """`nodes` as an array, if they are finite and rise strictly."""
    try:
        array = np.asarray(nodes, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{label} must be a count or a list of fixed numbers, not {nodes!r}.") from None
    if array.ndim != 1 or len(array) < least:
        raise InputError(f"{label} needs a flat list of at least {least} nodes, but has shape {array.shape}.")
    if not np.all(np.isfinite(array)):
        raise InputError(f"{label} has a node that is not finite: remove it.")
    for i in np.flatnonzero(np.diff(array) <= 0)[:1]:
        raise InputError(
            f"{label} must rise strictly, but {array[i + 1]:g} follows {array[i]:g}: "
            "sort the nodes and drop repeats."
        )
    return array


def _check_reads(label: str, formula: Any, allowed: Iterable[str]) -> None:
    allowed = list(allowed)
    for name in arguments(formula):
        if name not in allowed:
            raise unknown("argument", name, allowed, f"of {label}")


def _check_probabilities(label: str, rows: Any) -> None:
    rows = np.asarray(rows, dtype=float)
    if np.any(rows < 0) or not np.allclose(rows.sum(axis=-1), 1, atol=1e-6):
        raise InputError(f"{label} must be probabilities that sum to 1, not {rows.tolist()}.")


def _check_number(label: str, value: Any, least: float = -np.inf, most: float = np.inf) -> None:
    if callable(value) or sum(map(np.size, jax.tree.leaves(value))) != 1:
        raise InputError(
            f"{label} must be one number. To vary it by age, read it from a parameter, "
            "and give that one value for each period."
        )
    # The margin is for rounding.
    if not is_traced(value) and not least - 1e-6 <= np.asarray(value).item() <= most + 1e-6:
        allowed = f"at least {least:g}" if most == np.inf else f"from {least:g} to {most:g}"
        if not _is_stored.get():
            raise InputError(f"{label} is {value}, but must be {allowed}.")
        warnings.warn(f"The stored model's {label} is {value}, but must be {allowed}.", stacklevel=1)


def check_economy(economy: Economy) -> None:
    if not isinstance(economy, Economy):
        raise InputError(f"declare() must return an Economy, not {type(economy).__name__}.")
    check_count("The number of periods", economy.periods)
    _check_number("discount", economy.discount, 0)
    _check_number("survival", economy.survival, 0, 1)
    for name, shares in economy.types.items():
        if is_traced(shares):
            raise InputError(f"The shares of {name} must be fixed numbers, not parameters.")
        _check_probabilities(f"The shares of {name}", shares)
    for status, household in households(economy).items():
        _check_household(household, status, ["t", *type_names(economy, status)])
    if economy.marriage is not None:
        _check_marriage(economy, economy.marriage)


def _check_household(household: Household, status: str, fixed: list[str]) -> None:
    who = f" ({status})" if status else ""
    assets, choices = household.assets, list(household.choices)
    uses = [*household.spending, *(use for group in household.endowments for use in group)]
    states = [assets.name, *household.states]
    names = [*fixed[1:], *states, *choices, *uses, *household.outputs]
    for name in names:
        if names.count(name) > 1 or name in _RESERVED:
            raise InputError(f"The name {name!r}{who} is taken: rename that variable.")
        # This only warns, as the model itself solves.
        if status == MARRIED and name in _OF_A_COUPLE:
            warnings.warn(f"Results hold the engine's own {name} in place of yours: rename it.", stacklevel=1)

    if not is_traced(assets.nodes) and check_nodes(f"Grid {assets.name}", assets.nodes, 4)[0] != 0:
        raise InputError(f"Grid {assets.name} measures assets above the borrowing limit: start it at 0.")
    _check_number(f"limit{who}", assets.limit)
    if not isinstance(assets.kinks, list | tuple) and np.ndim(assets.kinks) != 1:  # type: ignore[arg-type]
        raise InputError(f"kinks{who} must be a list of levels of {assets.name}, such as [0.0].")
    for kink in assets.kinks:
        _check_number(f"A kink{who}", kink)
    if household.taste_shock is not None:
        _check_number(f"taste_shock{who}", household.taste_shock, 0)
    low, high = household.consumption_range
    if not is_traced((low, high)) and not 0 < float(low) < float(high):  # type: ignore[arg-type]
        raise InputError(f"consumption_range{who} must be (low, high) with 0 < low < high.")
    for name, values in household.choices.items():
        if not (is_traced(values) or np.ndim(values) == 1) or len(values) == 0:
            raise InputError(f"Choice {name}{who} needs a flat list of values.")

    discrete = [name for name, state in household.states.items() if isinstance(state, Markov)]
    conditions = [*fixed, *choices, *discrete]
    _check_reads(f"utility{who}", household.utility, [*uses, *conditions] + ["C"] * (not household.spending))
    for group, amount in household.endowments.items():
        if isinstance(group, str):
            raise InputError(f"An endowment{who} needs a tuple of uses, not the string {group!r}.")
        _check_reads(f"the endowment of {group}{who}", amount, conditions)
    _check_reads(
        f"inverse_marginal_utility{who}", household.inverse_marginal_utility, [*conditions, "W", "mu"]
    )
    _check_reads(f"resources{who}", assets.resources, [*fixed, *states, *choices])
    _check_reads(f"bonus{who}", household.bonus, [*fixed, *household.states, *choices])
    _check_reads(f"arrival{who}", assets.arrival, [*fixed, "savings", *assets.shocks])
    _check_reads(f"growth{who}", assets.growth, [*fixed, *assets.shocks])
    _check_reads(f"bequest{who}", household.bequest, [*fixed, "savings"])
    everything = [*fixed, *states, *choices, *uses, "C", "resources", "savings"]
    for name, formula in household.outputs.items():
        _check_reads(f"output {name}{who}", formula, everything + ["mu"] * (status == MARRIED))

    earlier = [*fixed, *choices]
    for name, state in household.states.items():
        earlier.append(name)
        _check_state(f"{name}{who}", state, earlier)
        if isinstance(state, Continuous) and callable(state.shock):
            _check_shock(f"The shock of {name}{who}", name, state.shock)


def _check_shock(label: str, name: str, shock: Callable) -> None:
    """Unlike a formula, it gets its arguments by position."""
    form = f"{label} is called with the state and then a standard normal"
    try:
        takes = list(inspect.signature(shock).bind(None, None).arguments)
    except TypeError:
        raise InputError(f"{form}, as in lambda {name}, z: {name} + 0.1 * z, and with no more.") from None
    except ValueError:  # a built-in function need not show its signature
        return
    if takes == ["z", name]:
        warnings.warn(f"{form}, but names them the other way round.", stacklevel=1)


def _check_state(label: str, state: Continuous | Markov, readable: list[str]) -> None:
    if isinstance(state, Continuous):
        if not is_traced(state.nodes):
            check_nodes(f"Grid {label}", state.nodes)
        _check_reads(f"the drift of {label}", state.drift, readable)
    elif isinstance(state, Markov):
        if not is_traced(state.values):
            check_nodes(f"The values of {label}", state.values, 1)
        _check_reads(f"the transition of {label}", state.transition, readable)
        if not callable(state.transition) and not is_traced(state.transition):
            size = len(state.values)
            if np.shape(state.transition) != (size, size):  # type: ignore[arg-type]
                raise InputError(f"The transition of {label} must be a {size} by {size} matrix.")
            _check_probabilities(f"Each row of the transition of {label}", state.transition)
    else:
        raise InputError(f"State {label} must be Continuous or Markov, not {type(state).__name__}.")


def _warn_if_places_differ(label: str, own: Any, joint: Any) -> None:
    if is_traced((own, joint)) or len(own) != len(joint):
        return
    own, joint = np.asarray(own, float), np.asarray(joint, float)
    if np.any(np.isin(own, joint) & (own != joint)):
        warnings.warn(
            f"{label} has the values {own.tolist()} and the couple {joint.tolist()}. At a divorce or wedding "
            "it keeps its place in the list, and not its value. To keep the value, give both one list.",
            stacklevel=1,
        )


def _check_marriage(economy: Economy, marriage: Marriage) -> None:
    if marriage.commitment not in COMMITMENTS:
        raise unknown("commitment", marriage.commitment, COMMITMENTS)
    if not is_traced(marriage.mu):
        weights = check_nodes("Grid mu", marriage.mu)
        if weights[0] < 0 or weights[-1] > 1:
            raise InputError(
                f"Grid mu runs from {weights[0]:g} to {weights[-1]:g}: keep the weights within [0, 1]."
            )
    _check_number("nash_power", marriage.nash_power, 0, 1)
    if not callable(marriage.share_w):
        _check_number("share_w", marriage.share_w, 0, 1)
    couple = economy.household
    states = ["t", *economy.types, couple.assets.name, *couple.states]
    _check_reads("share_w", marriage.share_w, states)
    _check_reads("divorce_cost", marriage.divorce_cost, states)
    for sex, single in zip(SEXES, (marriage.single_w, marriage.single_m), strict=True):
        for name, state in single.states.items():
            joint = couple.states.get(in_couple(name, sex, couple.states))
            if type(joint) is not type(state):
                raise InputError(
                    f"single_{sex} has the state {name!r}, so the couple needs a "
                    f"{type(state).__name__} state {name!r} or '{name}_{sex}' to take it from."
                )
            if isinstance(state, Markov) and isinstance(joint, Markov):
                _warn_if_places_differ(f"{name} (single_{sex})", state.values, joint.values)
    if marriage.meeting is not None:
        _check_meeting(economy, marriage, marriage.meeting)


def _check_meeting(economy: Economy, marriage: Marriage, meeting: Meeting) -> None:
    for name in economy.types:
        if name.endswith(("_w", "_m")):
            raise InputError(
                f"With meetings a partner could be of any {name}, but types never mix: "
                "declare it as a Markov state that does not move."
            )
    couple, singles = economy.household, (marriage.single_w, marriage.single_m)
    hers, his = ([single.assets.name, *single.states] for single in singles)
    own = ["t", *economy.types, *(name for name in hers if name in his)]
    _check_reads("the probability of a meeting", meeting.probability, own)
    for label, formulas, states in (
        ("partner", meeting.partner, hers + his),
        ("couple", meeting.couple, couple.states),
    ):
        for name, formula in formulas.items():
            if name not in states:
                raise unknown("state", name, dict.fromkeys(states), f"in a meeting's {label}")
            _check_reads(f"the new {label}'s {name}", formula, [*own, *meeting.shocks])
    for name in {*hers, *his} - {*own, *meeting.partner}:
        raise InputError(f"Only one sex has the state {name!r}: give it in the meeting's `partner`.")
    brought = {in_couple(k, s, couple.states) for s, x in zip(SEXES, singles, strict=True) for k in x.states}
    for name in couple.states.keys() - brought - meeting.couple.keys():
        raise InputError(f"Neither partner brings the state {name!r}: give it in the meeting's `couple`.")
    for name in {"wedding"} & {*couple.states, *couple.choices, *couple.outputs}:
        raise InputError(f"The name {name!r} is taken in a model with meetings: rename that variable.")
