"""The parts of a declaration.

A declared function names the variables it needs as its arguments: states, types, discrete
choices, within-period choices and the period `t`. Wherever a function is expected, a number
will do. Functions must work element by element on arrays, as `jax.numpy` formulas do.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from jaxtyping import Array, Float
from jaxtyping import ArrayLike as Number

Formula = Callable[..., Any] | Number
Nodes = Float[Array, " nodes"] | Sequence[float] | Any

MARRIED = "married"
SEXES = ("w", "m")


@dataclass(frozen=True)
class Assets:
    """The one continuous saving decision: savings = resources - C >= limit.

    Attributes:
        name: The state's name.
        nodes: The grid, as distances above `limit`; it starts at 0.
        resources: What can be spent or saved, from states and discrete choices.
        limit: The lowest savings allowed; negative if the household can borrow.
        shocks: Names for the independent standard normal shocks to `arrival` and `growth`.
        arrival: The state on entering a period, from `savings` and the shocks. By default
            it is last period's savings.
        growth: A factor on the value of entering a period, from the shocks, for a model
            that is divided by permanent income.
        kinks: Levels of savings at which `resources`, `arrival` or the `bequest` bend or jump,
            such as 0 if debt is dearer. Each gets nodes that move with it, and those who
            bunch there save exactly that much.
    """

    name: str
    nodes: Nodes
    _: KW_ONLY
    resources: Formula
    limit: Number = 0.0
    shocks: Sequence[str] = ()
    arrival: Formula | None = None
    growth: Formula | None = None
    kinks: Sequence[Number] = ()


@dataclass(frozen=True)
class Continuous:
    """A continuous state. It drifts at the end of a period and is shocked as the next begins.

    Attributes:
        nodes: The grid. Values are cubic between nodes and linear beyond them.
        drift: The state at the end of the period, from itself, discrete choices and the
            states declared before it, but not assets. By default it stays.
        shock: `shock(x, z)` is the new state, from the drifted one and a standard normal.
        resolution: For a state that drives divorce: bargaining is worked out on at least
            this many nodes, and the shock is integrated densely over the kinks it makes.
    """

    nodes: Nodes
    _: KW_ONLY
    drift: Formula | None = None
    shock: Callable[[Array, Array], Array] | None = None
    resolution: int | None = None


@dataclass(frozen=True)
class Markov:
    """A state with finitely many values.

    Attributes:
        values: What the state can be.
        transition: A matrix with a row for each value, or a function that lists the
            probability of each value next period, from this state, discrete choices and
            the states declared before it, but not assets.
    """

    values: Nodes
    transition: Formula | Sequence[Sequence[Number]]


@dataclass(frozen=True, kw_only=True)
class Household:
    """The problem of one kind of household.

    Attributes:
        assets: Its savings and budget.
        utility: A number, or for a couple the pair (hers, his). It reads the goods in
            `spending` (or `C` if there are none), uses of endowments, discrete choices,
            Markov states and types, and must be concave, and increasing in `C`.
        consumption_range: The lowest and highest total consumption `C` to tabulate.
        spending: The goods among which `C` is split.
        endowments: For each tuple of uses, such as housework and leisure, the amount
            that is split among them.
        states: The states other than assets, types and the bargaining weight.
        choices: The values of each discrete choice. Every combination is open.
        bonus: Utility that adds to `utility` and reads only states and discrete choices.
            A couple may give one number for both or a pair.
        taste_shock: The scale of logit shocks to the discrete choices, if there are any.
        bequest: The value of dying with given `savings`.
        outputs: Further variables to report, from any of the others.
        inverse_marginal_utility: For the method "egm" alone: the `C` at which the
            household's marginal utility is `W`. It may also read `mu` and what `utility`
            reads besides uses. It is checked against `utility` at every solve.
    """

    assets: Assets
    utility: Callable[..., Any]
    consumption_range: tuple[Number, Number]
    spending: Sequence[str] = ()
    endowments: Mapping[tuple[str, ...], Formula] = field(default_factory=dict)
    states: Mapping[str, Continuous | Markov] = field(default_factory=dict)
    choices: Mapping[str, Nodes] = field(default_factory=dict)
    bonus: Formula | None = None
    taste_shock: Number | None = None
    bequest: Formula | None = None
    outputs: Mapping[str, Formula] = field(default_factory=dict)
    inverse_marginal_utility: Callable[..., Any] | None = None


@dataclass(frozen=True, kw_only=True)
class Meeting:
    """How someone who begins a period single may meet a partner.

    The two pool their assets, and marry at the Nash weight if both gain. The couple's `x_w`
    and `x_m` are her and his `x`; a state that both have under one name is hers.

    Attributes:
        probability: Of a meeting, from the single's states.
        shocks: Names for the independent standard normal draws that describe a meeting.
        partner: The partner's states, from one's own and the shocks. By default one's own, or
            the nearest value of a Markov state. For a Markov state that is left to chance,
            give a `list` with the probability of each value, here or in `couple`.
        couple: The couple's states that neither brings, such as match quality, from the
            same. Their shocks are integrated densely, whatever the grid `quadrature`.
    """

    probability: Formula
    shocks: Sequence[str] = ()
    partner: Mapping[str, Formula] = field(default_factory=dict)
    couple: Mapping[str, Formula] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Marriage:
    """How a couple bargains, and what each spouse has outside it.

    On divorce, a single's state or type `x` is the couple's `x_w` or `x_m` if there is
    one, and else the couple's `x`. A Markov state keeps its place in the list if both have as
    many values. Otherwise it takes the nearest value. The same holds at a wedding.

    Attributes:
        single_w: The woman's problem when single.
        single_m: The man's.
        mu: The grid of her weight in the couple's objective.
        commitment: "limited" moves the weight just enough to keep both spouses, "none"
            sets it by Nash bargaining every period, and "full" rules out any change and
            divorce. Under "mutual" the weight stays and divorce needs both to prefer it.
        share_w: Her share of the assets on divorce, from the couple's states.
        divorce_cost: The utility that divorce costs, from the couple's states: one number
            for both or a pair.
        nash_power: Her exponent in the Nash product; his is one minus it.
        meeting: How singles find partners. Without it they stay single.
    """

    single_w: Household
    single_m: Household
    mu: Nodes
    commitment: str = "limited"
    share_w: Formula = 0.5
    divorce_cost: Formula = 0.0
    nash_power: Number = 0.5
    meeting: Meeting | None = None


@dataclass(frozen=True, kw_only=True)
class Economy:
    """A whole model, as `Model.declare` returns it.

    Attributes:
        periods: The length of life.
        discount: The discount factor.
        household: The couple if there is a `marriage`, else the only kind of household.
        initial: From a `Draw`, the household's states in period 0. With a `marriage` it
            may add `married`, the probability of starting so, and `mu`, which is
            otherwise set by Nash bargaining.
        marriage: Bargaining and divorce, if the household is a couple that can part.
        types: The population shares of each permanent type. Types are independent of each
            other and reach functions as indices from 0. The shares are fixed numbers.
        survival: The probability that a household lives on to the next period.
        first_age: The age in period 0.
    """

    periods: int
    discount: Number
    household: Household
    initial: Callable[[Any], Mapping[str, Number]]
    marriage: Marriage | None = None
    types: Mapping[str, Nodes] = field(default_factory=dict)
    survival: Number = 1.0
    first_age: int = 0


def households(economy: Economy) -> dict[str, Household]:
    """Each kind of household by its status, which is "" in a model with only one."""
    if economy.marriage is None:
        return {"": economy.household}
    singles = {"single_w": economy.marriage.single_w, "single_m": economy.marriage.single_m}
    return {MARRIED: economy.household, **singles}


def in_couple(name: str, sex: str, couple_names: Any) -> str:
    """What the couple calls a single's state or type."""
    return f"{name}_{sex}" if f"{name}_{sex}" in couple_names else name


def type_names(economy: Economy, status: str) -> dict[str, str]:
    """The types that a status sees, from its own name for each to the economy's."""
    if status in ("", MARRIED):
        return {name: name for name in economy.types}
    own, other = ("_w", "_m") if status == "single_w" else ("_m", "_w")
    seen = [name for name in economy.types if not name.endswith(other) and name + own not in economy.types]
    return {name.removesuffix(own): name for name in seen}
