"""What simulated lives are worth, and what a less exact solution costs those who follow it."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy.optimize import brentq

from hhjax.accuracy.states import checked_solution, chosen_problem, states_entered
from hhjax.declaration.formulas import arguments, per_member
from hhjax.declaration.model import Model, as_arrays
from hhjax.engine.problem import Period
from hhjax.engine.records import column_name, has_growth
from hhjax.errors import InputError, NumericalError
from hhjax.panel import Panel
from hhjax.simulation import simulate
from hhjax.solution import Solution

_WIDENINGS = 8


def _period_payoffs(
    model: Model, t: Array, rows: dict[str, Array]
) -> tuple[Float[Array, "members n"], Array]:
    """Each member's payoff in one period, with the expected bequest, and the discount factor."""
    period = Period(model, t, 0)
    main, economy = period.main, period.economy
    dies = jnp.where(t == economy.periods - 1, 1, 1 - economy.survival)

    def bequests(status: str, savings: Array) -> list[Array]:
        problem = period.problems[status]
        variables = {own: rows[name] for own, name in problem.type_names.items()}
        formula = 0.0 if problem.household.bequest is None else problem.household.bequest
        left = per_member(formula, variables | {"t": t, "savings": savings}, problem.members)
        return [jnp.where(dies > 0, economy.discount * dies * x, 0) for x in left]

    extra = bequests(main.status, rows["savings"])
    if economy.marriage:
        alone = [bequests(f"single_{sex}", rows[column_name("savings", sex, main)])[0] for sex in "wm"]
        # In period 0 a couple that parts has failed to form, which is free.
        pays = (rows["divorce"] > 0) & (t > 0)
        costs = [jnp.where(pays, x, 0) for x in per_member(economy.marriage.divorce_cost, rows, 2)]
        extra = [
            jnp.where(rows["married"] > 0, a, b - c) for a, b, c in zip(extra, alone, costs, strict=True)
        ]
    payoffs = [rows[name] + x for name, x in zip(main.utilities, extra, strict=True)]
    growth = rows["growth"] if has_growth(period) else 1
    return jnp.where(rows["alive"], jnp.stack(payoffs) * growth, 0), jnp.asarray(economy.discount)


@jax.jit
def _discounted_sum(model: Model, columns: dict[str, Array]) -> Float[Array, "members n"]:
    periods = jnp.arange(columns["t"].shape[1])
    payoffs, discount = jax.vmap(_period_payoffs, (None, 0, 1))(model, periods, columns)
    return jnp.sum((jnp.cumprod(discount) / discount)[:, None, None] * payoffs, axis=0)


def lifetime_utility(panel: Panel) -> pd.DataFrame:
    """Each household's discounted utility: the column `V`, or `V_w` and `V_m` with marriage.

    It counts the bonus, taste shocks, bequests and the cost of divorce, and in a model that is
    divided by permanent income, the `growth` of value. So its mean estimates the value in period 0.
    With meetings there is only `V_w`, because a row does not follow one man.
    """
    if not isinstance(panel, Panel):
        raise InputError(f"lifetime_utility needs the result of hhjax.simulate, not {type(panel).__name__}.")
    period = chosen_problem(panel.model, None).period
    main, marriage = period.main, period.economy.marriage
    names = ["t", "alive", "savings", *period.types, *main.utilities]
    if has_growth(period):
        names.append("growth")
    elif main.household.assets.growth is not None:
        raise InputError("The model's own variable growth hides the growth of value: rename it.")
    if marriage:
        names += ["married", "divorce", *(column_name("savings", sex, main) for sex in "wm")]
    columns = states_entered(panel, main) | {name: np.asarray(panel[name]) for name in names}
    for name in set(arguments(marriage and marriage.divorce_cost)) - columns.keys():
        raise InputError(f"divorce_cost reads {name}, which the panel does not keep for a couple that parts.")
    values = np.asarray(_discounted_sum(as_arrays(panel.model), columns))
    labels = [f"V{name[1:]}" for name in main.utilities]
    table = pd.DataFrame(values.T, pd.RangeIndex(panel.shape[0], name="household"), labels)
    return table[["V_w"]] if marriage and marriage.meeting else table


def wealth_compensation(solution: Solution, reference: Solution, *, n: int = 10_000, seed: int = 0) -> float:
    """The extra assets in period 0 with which following `solution` is as good as following `reference`.

    This is Comp(A) of Hallengreen, Jørgensen and Olesen (2026), in the model's units of assets
    and not in percent of income. Every household gets the same amount, and the same shocks
    under both solutions. The columns of `lifetime_utility` count equally.
    It is 0 if `solution` does as well without.
    """
    period = chosen_problem(checked_solution("solution", solution).model, None).period
    panel = simulate(checked_solution("reference", reference), n=n, seed=seed)
    asset, aim = period.main.asset, lifetime_utility(panel).to_numpy().mean()
    start = {name: np.asarray(panel[name])[:, 0] for name in period.types}
    wealth = states_entered(panel, period.main)[asset][:, 0]

    @cache
    def shortfall(extra: float) -> float:
        richer = simulate(solution, n=n, seed=seed, initial=start | {asset: wealth + extra})
        return aim - lifetime_utility(richer).to_numpy().mean()

    if shortfall(0.0) <= 0:
        return 0.0
    for most in 0.01 * float(panel.mean(panel["C"])) * 10.0 ** np.arange(_WIDENINGS):
        if shortfall(most) <= 0:
            return brentq(shortfall, 0.0, most, xtol=1e-9 * most, rtol=1e-3)
    raise NumericalError(f"No extra assets up to {most:g} make up for the loss. Are both of one model?")
