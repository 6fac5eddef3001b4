"""Simulated households as they enter a period, and who is a couple once they have bargained."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from hhjax.declaration.model import Model
from hhjax.engine.backward import Outlook
from hhjax.engine.chances import category, weight_of
from hhjax.engine.draws import Draws
from hhjax.engine.marriage import after_divorce, marriage_of, over_divorce, surplus_at
from hhjax.engine.meeting import chance_of_meeting, court, meeting_of
from hhjax.engine.population import Start
from hhjax.engine.problem import Period, States
from hhjax.engine.records import OFF_GRID, ON_A_JUMP, growth_columns
from hhjax.household.bargaining import Bargain, bargain, is_cramped, is_on_a_jump
from hhjax.numerics.smoothing import indicator, score
from hhjax.numerics.staging import stage, when

Values = Float[Array, " households"]

_FAR_FROM_MARRYING = -1e30


class Lives(NamedTuple):
    """Households as they enter a period."""

    states: dict[str, States]
    """By status."""
    mu: Values
    married: Values
    alive: Bool[Array, " households"]
    likelihood: Values
    """One, with the derivative of the likelihood of its random events, which a death is too."""
    growth: dict[str, Values]
    """The product of the factors `Assets.growth` so far, by its column."""
    household: Int[Array, " households"]
    twin: "Twin | None" = None


class Twin(NamedTuple):
    """Each household as it would be, had one close decision gone the other way. See `engine.twins`."""

    lives: Lives
    odds: Values
    """The summed chances of the other ways that the twin stands for."""
    stake: Values
    """Zero, with the derivative by which the household's lead over its twin counts."""
    by_choice: Bool[Array, " households"]
    """Whether the two parted over an option or a plan, and not over a wedding or divorce."""


def begin(model: Model, start: Start, cells: Int[Array, " households"]) -> Lives:
    period = Period(model, 0, 0)
    states = {period.main.status: start.states}
    if period.economy.marriage:
        apart = jax.vmap(lambda cell, own: after_divorce(Period(model, 0, cell), own))(cells, start.states)
        states |= {f"single_{sex}": x for sex, x in apart.items()}
    ones = jnp.ones_like(start.weight)
    mu = ones if start.mu is None else start.mu
    households = jnp.arange(len(cells), dtype=jnp.int32)
    growth = dict.fromkeys(growth_columns(period), ones)
    return Lives(states, mu, start.married, ones > 0, start.weight, growth, households)


class Verdict(NamedTuple):
    together: Bool[Array, " households"]
    margin: Values


class Standing(NamedTuple):
    """Households after bargaining. Both verdicts are there for everyone, as derivatives need."""

    lives: Lives
    """With the weight that was agreed, and the states of any new couple."""
    stay: Verdict
    """For those who came married."""
    wed: Verdict | None
    """For those who came single, in a model with meetings."""
    flags: Int[Array, " households"]
    """Whether the verdict that applies, or the weight, hangs on where the nodes of mu lie."""

    @property
    def together(self) -> Bool[Array, " households"]:
        return jnp.where(self.lives.married > 0, self.stay.together, self.wed.together if self.wed else False)

    @property
    def margin(self) -> Values:
        """Of the verdict that applies."""
        of_singles = self.wed.margin if self.wed else _FAR_FROM_MARRYING
        return jnp.where(self.lives.married > 0, self.stay.margin, of_singles)

    def overturned(self) -> "Standing":
        other_way = lambda verdict: verdict._replace(together=~verdict.together)
        return self._replace(stay=other_way(self.stay), wed=other_way(self.wed) if self.wed else None)

    def events(self, bandwidth: Values | None) -> dict[str, Values]:
        """The columns of zeros and ones that tell a couple's story."""
        came_married = self.lives.married
        stays = came_married * indicator(*self.stay, bandwidth)
        events = {"married": stays, "divorce": came_married - stays}
        if self.wed is None:
            return events
        weds = (1 - came_married) * indicator(*self.wed, bandwidth)
        return events | {"married": stays + weds, "wedding": weds}


def entering(standing: Standing | Lives) -> tuple[Lives, Bool[Array, " households"]]:
    """The households, and which of them act as the economy's main household."""
    if isinstance(standing, Standing):
        return standing.lives, standing.together
    return standing, standing.married > 0


def _renegotiate(
    period: Period, surplus: Array, lives: Lives, nash_at_first: bool
) -> tuple[Bargain, Int[Array, " households"]]:
    """Bargaining from the weight that a couple brings, or in period 0 over whether it forms. Also flags."""
    couple, marriage = period.main, marriage_of(period)
    states = lives.states[couple.status]
    gains = surplus_at(couple, surplus, states)

    def under(commitment: str, S_w: Array, S_m: Array) -> tuple[Bargain, Array]:
        outcome = stage(bargain(commitment, couple.weights, S_w, S_m, lives.mu, marriage.nash_power))
        cramped = is_cramped(couple.weights, S_w, S_m, outcome, by_nash=commitment == "none")
        return outcome, cramped & outcome.together if commitment == "mutual" else cramped

    found = under(marriage.commitment, *over_divorce(period, gains, states))
    if nash_at_first:
        # A couple that fails to form pays no cost of divorce.
        first = when(period.t == 0, lambda: under("none", gains[0], gains[1]))
        found = jax.tree.map(lambda a, b: jnp.where(period.t == 0, a, b), first, found)
    outcome, flags = found[0], OFF_GRID * found[1]
    if couple.options > 1 and couple.household.taste_shock is None:
        has_moved = outcome.together & (outcome.mu != lives.mu)
        flags |= ON_A_JUMP * (has_moved & is_on_a_jump(couple.weights, gains[0], gains[1], outcome.mu))
    return outcome, flags


def negotiate(period: Period, outlook: Outlook, lives: Lives, draws: Draws, nash_at_first: bool) -> Standing:
    """Couples bargain, and single women may meet a man, who then takes the row's other place."""
    assert outlook.surplus is not None
    outcome, flags = _renegotiate(period, outlook.surplus, lives, nash_at_first)
    meeting, flags = meeting_of(period), jnp.where(lives.married > 0, flags, 0).astype(jnp.uint8)
    lives, stay = lives._replace(mu=outcome.mu), Verdict(outcome.together, outcome.margin)
    if meeting is None:
        return Standing(lives, stay, None, flags)
    hers, couple, single = lives.states["single_w"], period.main.status, lives.married <= 0
    shocks = {name: ndtri(draws[f"meeting {name}"]) for name in meeting.shocks}
    lot = lambda label, chances: category(chances, draws[f"meeting {label}"])
    new = court(period, outlook.surplus, outlook.single_values, "w", hers, shocks, lot)
    chance = chance_of_meeting(period, "w", hers)
    met = draws["meeting "] < chance
    mu, states = jax.tree.map(
        lambda a, b: jnp.where(met & single, a, b),
        (new.outcome.mu, new.states),
        (lives.mu, lives.states[couple]),
    )
    likelihood = lives.likelihood * jnp.where(single, score(jnp.where(met, chance, 1 - chance)), 1)
    for chances, drawn in new.chances:
        likelihood *= jnp.where(met & single, weight_of(chances, drawn), 1)
    wed = Verdict(met & new.outcome.together, jnp.where(met, new.outcome.margin, _FAR_FROM_MARRYING))
    lives = lives._replace(states=lives.states | {couple: states}, mu=mu, likelihood=likelihood)
    cramped = met & single & is_cramped(period.main.weights, *new.gains, new.outcome, by_nash=True)
    return Standing(lives, stay, wed, flags | OFF_GRID * cramped)
