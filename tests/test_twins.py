"""Derivatives follow a jump through the rest of a life, whatever state carries it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax.household import choose

T, BETA = 6, 0.95


class Retiree(hhjax.Model):
    """Nobody saves, as savings earn nothing back. So the logit chances of retiring have a closed form."""

    effort: float = 0.9
    sigma: float = 0.3
    recall: float = 0.0
    """The chance that a retiree is offered work again."""

    def declare(self):
        def next_status(work):
            offered = work + (1 - work) * self.recall
            return [offered, 1 - offered]

        budget = lambda A, work: 0.01 * A + 0.4 + 0.6 * work
        household = hhjax.Household(
            assets=hhjax.Assets("A", np.linspace(0, 1, 5), resources=budget),
            states={"retired": hhjax.Markov([0, 1], next_status)},
            choices={"work": [0, 1]},
            utility=lambda C: jnp.log(C),
            bonus=lambda work, retired: jnp.where(work * retired > 0, -jnp.inf, -self.effort * work),
            taste_shock=self.sigma,
            consumption_range=(0.1, 10),
        )
        initial = lambda draw: {"A": 0.0, "retired": 0}
        return hhjax.Economy(periods=T, discount=BETA, household=household, initial=initial)

    def moments(self, panel):
        works, C = panel.indicator("work", lambda work: work > 0), panel["C"]
        # Evenly spread over 0.4 to 0.9 out of work, and over 1 to 1.5 in work.
        spread = C + np.linspace(0, 0.5, panel.shape[0])[:, None]
        return {
            "retired": panel.mean(panel["retired"]),
            "exits by lag": panel.mean(1 - works, where=jnp.roll(works, 1, 1) * panel.aged(1, T - 1)),
            "exits by lead": panel.mean(1 - jnp.roll(works, -1, 1), where=works * panel.aged(0, T - 2)),
            "years of work": panel.mean(works.sum(axis=1, keepdims=True), where=panel.aged(T - 1, T - 1)),
            "by comparison": panel.mean(panel["work"] > 0),
            "variance of logs": panel.variance(jnp.log(C)),
            "three years running": panel.mean(works[:, :3].prod(axis=1, keepdims=True), panel.aged(2, 2)),
            "share": panel.share_below(spread, 0.8),
            "quantile": panel.quantile(spread, 0.3),
        }


def closed_form(effort, sigma, recall):
    active, retired, chances = 0.0, 0.0, []
    for _ in range(T):
        rests = np.log(0.4) + BETA * (recall * active + (1 - recall) * retired)
        works = -effort + BETA * active
        chances.insert(0, jax.nn.sigmoid((works - rests) / sigma))
        active, retired = sigma * jnp.logaddexp(works / sigma, rests / sigma), rests
    offered, working = [1.0], []
    for chance in chances:
        working.append(offered[-1] * chance)
        offered.append(working[-1] + (1 - working[-1]) * recall)
    working, offered, chances = map(jnp.array, (working, offered[:-1], chances))
    exits = working[:-1] @ (1 - chances[1:]) / working[:-1].sum()
    share = working.mean()
    return {
        "retired": 1 - offered.mean(),
        "exits by lag": exits,
        "exits by lead": exits,
        "years of work": working.sum(),
        "by comparison": share,
        "cost": effort * share,
        "variance of logs": share * (1 - share) * np.log(0.4) ** 2,
        "three years running": chances[:3].prod(),
        "share": 0.8 * (1 - share),
        "quantile": 0.4 + 0.5 * 0.3 / (1 - share),
    }


def simulate(effort, sigma, recall, n):
    model = Retiree(effort=effort, sigma=sigma, recall=recall)
    # A summary may close over what is being differentiated.
    summary = lambda panel: model.moments(panel) | {"cost": panel.mean(effort * panel["work"])}
    # Taste shocks spread households out, so a wide kernel is little biased.
    return hhjax.moments(model, n=n, summary=summary, smoothing=hhjax.Smoothing(choice=0.04))


# Without recall, few households are left to retire late, and the rate of exits is noisy.
@pytest.mark.slow
@pytest.mark.parametrize(("recall", "n"), [(0.0, 400_000), (0.3, 100_000)])
def test_derivatives_see_a_choice_decide_a_markov_move_in_any_summary(recall, n):
    def slopes_and_values(f):
        return jax.jit(jax.jacfwd(lambda *x: (f(*x),) * 2, (0, 1, 2), has_aux=True))(1.1, 0.3, recall)

    (found, values), (exact, exact_values) = map(slopes_and_values, (partial(simulate, n=n), closed_form))
    # The likelihood has no derivative in a chance of zero.
    count = 3 if recall else 2
    for name, slopes in exact.items():
        assert_allclose(values[name], exact_values[name], rtol=0.01, err_msg=name)
        assert_allclose(found[name][:count], slopes[:count], rtol=0.05, atol=0.02, err_msg=name)


def test_an_option_that_is_ruled_out_leaves_derivatives_finite():
    slope = lambda values: jax.grad(lambda scale: choose(jnp.array(values), scale).value)(0.3)
    assert_allclose(slope([0.0, 1.0, -np.inf]), slope([0.0, 1.0]), rtol=1e-12)


class Labourer(hhjax.Model):
    """Works on and off for decades, and each year of work moves assets by most of a year's consumption."""

    effort: float = 0.6

    def declare(self):
        budget = lambda A, work, y: 1.03 * A + 0.3 + 0.7 * work * jnp.exp(y)
        household = hhjax.Household(
            assets=hhjax.Assets("A", 12 * np.linspace(0, 1, 40) ** 2, resources=budget),
            states={"y": hhjax.Continuous(np.linspace(-0.8, 0.8, 9), shock=lambda y, z: 0.8 * y + 0.1 * z)},
            choices={"work": [0, 1]},
            utility=lambda C: jnp.log(C),
            bonus=lambda work, t: -self.effort * work * (1 + 0.025 * t),
            consumption_range=(0.05, 50),
        )
        initial = lambda draw: {"A": 3 * draw.uniform(), "y": 0.15 * draw.normal()}
        return hhjax.Economy(periods=40, discount=0.96, household=household, initial=initial)

    def moments(self, panel):
        return {"C": panel.mean(panel["C"]), "work": panel.mean(panel.indicator("work", lambda x: x > 0))}


def slopes_and_differences(model, n, seeds):
    """In effort, by seed, and over all seeds."""
    at = lambda effort, seed: jnp.array(
        [*hhjax.moments(model.replace(effort=effort), n=n, seed=seed).values()]
    )
    slope, x = jax.jit(jax.jacfwd(at)), model.effort
    wide = np.mean([at(1.04 * x, seed) - at(0.96 * x, seed) for seed in seeds], axis=0) / (0.08 * x)
    return np.array([slope(x, seed) for seed in seeds]), wide


@pytest.mark.slow
def test_derivatives_do_not_compound_into_noise_over_a_long_life():
    slopes, wide = slopes_and_differences(Labourer(), 20_000, range(8))
    assert_allclose(slopes, np.broadcast_to(wide, slopes.shape), rtol=0.25)


class RetiringCouple(hhjax.Model):
    """She may retire for good, married or not."""

    effort: float = 0.3

    def declare(self):
        def household(income, states, **own):
            budget = lambda A, work: 1.03 * A + income + 0.7 * work
            return hhjax.Household(
                assets=hhjax.Assets("A", 10 * np.linspace(0, 1, 25) ** 2, resources=budget),
                states=states | {"retired": hhjax.Markov([0, 1], lambda work: [work, 1 - work])},
                choices={"work": [0, 1]},
                consumption_range=(0.05, 30),
                **own,
            )

        cost = lambda work, retired, t: work * (2 * self.effort * (1 + 0.1 * t) + 30 * retired)
        psi = hhjax.Continuous(np.linspace(-3, 3, 9), shock=lambda x, z: x + 0.3 * z, resolution=33)
        couple = household(
            0.9,
            {"psi": psi},
            spending=("c_w", "c_m"),
            utility=lambda c_w, c_m: (jnp.log(c_w), jnp.log(c_m)),
            bonus=lambda psi, work, retired, t: (psi - cost(work, retired, t), psi),
        )
        log = lambda C: jnp.log(C)
        woman = household(0.3, {}, utility=log, bonus=lambda work, retired, t: -cost(work, retired, t))
        assets = hhjax.Assets("A", 10 * np.linspace(0, 1, 25) ** 2, resources=lambda A: 1.03 * A + 0.6)
        man = hhjax.Household(assets=assets, utility=log, consumption_range=(0.05, 30))
        return hhjax.Economy(
            periods=8,
            discount=0.96,
            household=couple,
            marriage=hhjax.Marriage(single_w=woman, single_m=man, mu=np.linspace(0.05, 0.95, 11)),
            initial=lambda draw: {"A": 4 * draw.uniform(), "psi": 0.1 + 0.3 * draw.normal(), "retired": 0},
        )

    def moments(self, panel):
        married = panel["married"]
        return {
            "retired wives": panel.mean(panel["retired"], where=married),
            "retired singles": panel.mean(panel["retired_single_w"], where=1 - married),
            "working wives": panel.mean(panel["work"] > 0, where=married),
            "working singles": panel.mean(panel["work_single_w"] > 0, where=1 - married),
        }


@pytest.mark.slow
def test_twins_follow_couples_and_the_divorced():
    slopes, wide = slopes_and_differences(RetiringCouple(), 50_000, range(2))
    assert_allclose(slopes.mean(axis=0), wide, rtol=0.1)


class StrainedCouple(hhjax.Model):
    """Nobody saves, so the chances of work are logits. A wife's work in period 0 ends the marriage."""

    effort: float = 1.1

    def declare(self):
        log = lambda C: jnp.log(C)
        assets = lambda budget: hhjax.Assets("A", np.linspace(0, 1, 5), resources=budget)
        worker = partial(
            hhjax.Household, choices={"work": [0, 1]}, taste_shock=0.3, consumption_range=(0.1, 10)
        )
        couple = worker(
            assets=assets(lambda A, work: 0.01 * A + 0.4 + 0.6 * work),
            states={"strain": hhjax.Continuous(np.array([0.0, 1.0]), drift=lambda work: work)},
            utility=lambda C: (log(C), log(C)),
            bonus=lambda work, strain: (0.2 - self.effort * work - 9 * strain,) * 2,
        )
        woman = worker(
            assets=assets(lambda A, work: 0.01 * A + 0.2 + 0.6 * work),
            utility=log,
            bonus=lambda work: -self.effort * work,
        )
        man = hhjax.Household(
            assets=assets(lambda A: 0.01 * A + 0.5), utility=log, consumption_range=(0.1, 10)
        )
        return hhjax.Economy(
            periods=2,
            discount=BETA,
            household=couple,
            marriage=hhjax.Marriage(single_w=woman, single_m=man, mu=np.linspace(0.1, 0.9, 3)),
            initial=lambda draw: {"A": 0.0, "strain": 0.0, "mu": 0.5, "married": 0.5},
        )

    def moments(self, panel):
        married, C, last = panel["married"], panel["C"], panel.aged(1, 1)
        spread = np.linspace(0, 0.5, panel.shape[0])[:, None]
        return {
            "married": panel.mean(married, where=last),
            "wives' variance of logs": panel.variance(jnp.log(C), where=married * last),
            "wives' quantile": panel.quantile(C + spread, 0.3, where=married * last),
            "singles' mean of logs": panel.mean(jnp.log(panel["C_single_w"]), where=1 - married),
            "working wives": panel.mean(panel.indicator("work", lambda work: work > 0), where=last),
            "without a helper": jnp.mean(((1 - married) * panel["C_single_w"])[:, 1]),
        }


def strained_couple(effort):
    logit = lambda gain: jax.nn.sigmoid((gain - effort) / 0.3)
    value = lambda idle, working: 0.3 * jnp.logaddexp(np.log(idle) / 0.3, (np.log(working) - effort) / 0.3)
    loss = 0.2 + value(0.4, 1) - (value(0.2, 0.8) + np.log(0.5)) / 2
    married, wife, single = 0.5 * (1 - logit(np.log(2.5) - BETA * loss)), logit(np.log(2.5)), logit(np.log(4))
    return {
        "married": married,
        "wives' variance of logs": wife * (1 - wife) * np.log(2.5) ** 2,
        "wives' quantile": 0.4 + 0.5 * 0.3 / (1 - wife),
        "singles' mean of logs": np.log(0.2) + single * np.log(4),
        "working wives": married * wife,
        "without a helper": (1 - married) * (0.2 + 0.6 * single),
    }


@pytest.mark.slow
def test_a_model_with_marriage_counts_jumps_whole_and_sees_them_end_in_divorce():
    # Nobody is on the margin of divorce.
    smoothing = hhjax.Smoothing(choice=0.04, divorce=0)
    simulated = lambda effort: hhjax.moments(StrainedCouple(effort=effort), n=600_000, smoothing=smoothing)
    with_slopes = lambda f: jax.jit(lambda effort: jax.jvp(f, (effort,), (1.0,)))(1.1)
    (values, slopes), (exact_values, exact_slopes) = map(with_slopes, (simulated, strained_couple))
    for name in exact_values:
        assert_allclose(values[name], exact_values[name], rtol=0.01, err_msg=name)
        assert_allclose(slopes[name], exact_slopes[name], rtol=0.05, err_msg=name)


class WorkingCouple(hhjax.Model):
    """She works none, half or all of the time, married or not, and singles meet."""

    effort: float = 0.5

    def declare(self):
        def household(income, wage, **own):
            budget = lambda A, l: 1.03 * A + income + wage * l
            return hhjax.Household(
                assets=hhjax.Assets("A", 10 * np.linspace(0, 1, 25) ** 2, resources=budget),
                choices={"l": [0, 0.5, 1]},
                consumption_range=(0.05, 30),
                **own,
            )

        cost = lambda l: 2 * self.effort * l**2
        psi = hhjax.Continuous(np.linspace(-3, 3, 9), shock=lambda x, z: x + 0.3 * z, resolution=33)
        couple = household(
            0.8,
            1.0,
            states={"psi": psi},
            spending=("c_w", "c_m"),
            utility=lambda c_w, c_m: (jnp.log(c_w), jnp.log(c_m)),
            bonus=lambda psi, l: (psi - cost(l), psi),
            taste_shock=0.1,
        )
        log = lambda C: jnp.log(C)
        woman = household(0.3, 1.0, utility=log, bonus=lambda l: -cost(l), taste_shock=0.1)
        assets = hhjax.Assets("A", 10 * np.linspace(0, 1, 25) ** 2, resources=lambda A: 1.03 * A + 0.5)
        man = hhjax.Household(assets=assets, utility=log, consumption_range=(0.05, 30))
        marriage = hhjax.Marriage(
            single_w=woman,
            single_m=man,
            mu=np.linspace(0.05, 0.95, 11),
            meeting=hhjax.Meeting(probability=0.2, shocks=("z",), couple={"psi": lambda z: 0.2 + 0.3 * z}),
        )
        initial = lambda draw: {"A": 4 * draw.uniform(), "psi": 0.1 + 0.3 * draw.normal()}
        return hhjax.Economy(
            periods=8, discount=0.96, survival=0.98, household=couple, marriage=marriage, initial=initial
        )

    def moments(self, panel):
        married = panel["married"]
        wives, singles = (jnp.log(0.1 + panel[name]) for name in ("l", "l_single_w"))
        return {
            "wives' mean of logs": panel.mean(wives, where=married),
            "wives' variance of logs": panel.variance(wives, where=married),
            "singles' mean of logs": panel.mean(singles, where=1 - married),
            "singles' variance of logs": panel.variance(singles, where=1 - married),
        }


@pytest.mark.slow
def test_logs_of_hours_through_divorces_weddings_and_deaths():
    slopes, wide = slopes_and_differences(WorkingCouple(), 50_000, range(24))
    # One seed's slope of a variance has a standard deviation of 0.12. Without twins it is off by 0.9 or more.
    assert_allclose(slopes.mean(axis=0), wide, rtol=0.05, atol=0.1)
