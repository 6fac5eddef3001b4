"""The random numbers of a simulated period, by name."""

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int

from hhjax.declaration.economy import in_couple
from hhjax.engine.meeting import lotteries, meeting_of
from hhjax.engine.problem import Period, Problem
from hhjax.numerics.staging import stage
from hhjax.numerics.tracing import is_traced

Draws = dict[str, Float[Array, " households"]]

# The spaces keep these apart from the names in a declaration.
SURVIVAL, TWIN, RIVAL, NUDGE = "survival ", "twin ", "rival ", "nudge "


def draw_name(problem: Problem, name: str) -> str:
    """A state has the same shock married or single, so one that both singles take stays common."""
    main = problem.period.main
    own = in_couple(name, problem.status[-1:], main.nodes)
    return own if problem is main or own != name or name in main.nodes else f"{name} {problem.status}"


def asset_draws(problem: Problem) -> dict[str, str]:
    """For each shock to assets. One that is named like a state is still independent of it."""
    shocks = problem.household.assets.shocks
    return {name: draw_name(problem, name) + " to assets" * (name in problem.nodes) for name in shocks}


def draw_names(period: Period) -> list[str]:
    """The random numbers that a household needs in each period."""
    names = [SURVIVAL]
    for problem in period.problems.values():
        names += [draw_name(problem, name) for name in (*problem.shocked(), *problem.markov)]
        names += asset_draws(problem).values()
        if problem.household.taste_shock is not None:
            names += [draw_name(problem, f"taste {k}") for k in range(problem.options)]
    if meeting := meeting_of(period):
        names += ["meeting ", *(f"meeting {name}" for name in (*meeting.shocks, *lotteries(period, "w")))]
    return list(dict.fromkeys(names))


def has_chances(period: Period) -> bool:
    """Under jit: whether a parameter could move the chance of some event after period 0."""
    moves = any(problem.markov for problem in period.problems.values())
    return moves or meeting_of(period) is not None or is_traced(period.economy.survival)


def waver_names(period: Period) -> dict[str, str]:
    """By status that has options: the further number by which a wavering household picks one."""
    return {status: f"waver {status} " for status, problem in period.problems.items() if problem.options > 1}


def further_names(period: Period, twins: bool) -> list[str]:
    """All the numbers that only a wavering household needs."""
    of_twins = [TWIN, RIVAL, *(f"{NUDGE}{status}" for status in period.problems)]
    return [*waver_names(period).values(), *of_twins * twins]


def uniform_draws(period: Period, bits: Int[Array, "draws households"]) -> Draws:
    """Households waver, and have twins, if there are bits for that after the others."""
    names = [*draw_names(period), *further_names(period, twins=True)][: len(bits)]
    # 23 bits, so that float32 and float64 get the same numbers, and never 0 or 1.
    return dict(zip(names, ((bits >> 9).astype(float) + 0.5) / 2**23, strict=True))


def with_normals(period: Period, draws: Draws) -> Draws:
    """Add the standard normal of every shock to a state or to assets, as "normal <its name>"."""
    shocks = lambda p: (*(draw_name(p, name) for name in p.shocked()), *asset_draws(p).values())
    names = list(dict.fromkeys(name for problem in period.problems.values() for name in shocks(problem)))
    if not names:
        return draws
    # All at once, as the inverse distribution function is long to compile.
    normals = jnp.unstack(stage(ndtri(jnp.stack([draws[name] for name in names]))))
    return draws | {f"normal {name}": z for name, z in zip(names, normals, strict=True)}
