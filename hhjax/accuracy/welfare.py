"""What simulated lives are worth, and what a less exact solution costs those who follow it."""

import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy.optimize import brentq

from hhjax.accuracy.states import Columns, checked_solution, chosen_problem, states_entered
from hhjax.declaration.formulas import arguments, per_member
from hhjax.declaration.model import Model, as_arrays
from hhjax.declared import Engine, entering_lives
from hhjax.engine.problem import Period
from hhjax.engine.records import column_name, growing_people, growth_columns
from hhjax.errors import InputError, NumericalError
from hhjax.panel import Panel
from hhjax.simulation import as_key, simulate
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
    for k, name in enumerate(growing_people(period)):
        payoffs[k] *= rows[name]
    return jnp.where(rows["alive"], jnp.stack(payoffs), 0), jnp.asarray(economy.discount)


@jax.jit
def _payoffs(model: Model, columns: dict[str, Array]) -> tuple[Float[Array, "periods members n"], Array]:
    return jax.vmap(_period_payoffs, (None, 0, 1))(model, jnp.arange(columns["t"].shape[1]), columns)


def _growth(panel: Panel, period: Period) -> Columns:
    for name in growing_people(period).keys() - growth_columns(period).keys():
        raise InputError(f"The model's own variable {name} hides the growth of value: rename it.")
    if "growth_m" in growing_people(period) and "growth_m" not in panel.columns:
        warnings.warn(
            "This stored panel has only the woman's growth, and V_m takes it for the man's. "
            "If they differ when single, simulate again.",
            stacklevel=4,
        )
    return {k: np.asarray(panel[k if k in panel.columns else "growth"]) for k in growing_people(period)}


def _payoffs_under(model: Model, panel: Panel) -> tuple[Float[np.ndarray, "periods members n"], np.ndarray]:
    """With the discount factor of each period."""
    period = chosen_problem(model, None).period
    main, marriage = period.main, period.economy.marriage
    names = ["t", "alive", "savings", *period.types, *main.utilities]
    if marriage:
        names += ["married", "divorce", *(column_name("savings", sex, main) for sex in "wm")]
    columns = states_entered(panel, main) | {name: np.asarray(panel[name]) for name in names}
    for name in set(arguments(marriage and marriage.divorce_cost)) - columns.keys():
        raise InputError(f"divorce_cost reads {name}, which the panel does not keep for a couple that parts.")
    return jax.device_get(_payoffs(as_arrays(model), columns | _growth(panel, period)))


def lifetime_utility(panel: Panel) -> pd.DataFrame:
    """Each household's discounted utility: the column `V`, or `V_w` and `V_m` with marriage.

    It counts the bonus, taste shocks, bequests and the cost of divorce, and in a model that is
    divided by permanent income, the `growth` of value. So its mean estimates the value in period 0.
    After a reform, each period counts by the rules that held in it.
    With meetings there is only `V_w`, because a row does not follow one man.
    """
    if not isinstance(panel, Panel):
        raise InputError(f"lifetime_utility needs the result of hhjax.simulate, not {type(panel).__name__}.")
    payoffs, discount = _payoffs_under(panel.model, panel)
    if t := panel._reform_period:
        if panel._model_before is None:
            raise InputError("Define the class of the model before the reform, and load the panel again.")
        pairs = zip(_payoffs_under(panel._model_before, panel), (payoffs, discount), strict=True)
        payoffs, discount = (np.concatenate([before[:t], after[t:]]) for before, after in pairs)
    values = np.tensordot(np.cumprod(np.insert(discount[:-1], 0, 1)), payoffs, 1)
    period = Period(panel.model, 0, 0)
    main, marriage = period.main, period.economy.marriage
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
    # The panel's first assets would not do: they include those of a partner who is met at once.
    model = as_arrays(reference.model)
    lives = entering_lives(model, Engine().population(model, n, None), as_key(seed))
    wealth = np.asarray(lives.states[period.main.status][asset])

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
