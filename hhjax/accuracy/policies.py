"""One solution's policies beside another's."""

from typing import Any

import numpy as np
import pandas as pd

from hhjax.accuracy.states import (
    answers,
    answers_in_blocks,
    as_columns,
    checked_solution,
    chosen_problem,
    inner_box,
)
from hhjax.errors import InputError
from hhjax.solution import Solution


def policy_errors(
    solution: Solution, reference: Solution, states: Any = None, *, status: str | None = None
) -> pd.Series:
    """How far the answers of `solution.at` are from those of a more exact `reference`.

    These are the measures of Hallengreen, Jørgensen and Olesen (2026), Tables 2 and 4.

    Args:
        solution: What to judge.
        reference: The same model on finer grids, or by another method.
        states: A DataFrame or mapping of states, as for `Solution.at`; `t` is 0 if left out.
            By default up to 100,000 points over the middle 60% of the nodes of each grid.
        status: Whose policies, in a model with marriage. By default the couple's.

    Returns:
        `mad_x`, the mean absolute difference, for each continuous answer `x`. `error_x`, the
        share of states that differ, for each discrete choice and `divorce`, and
        `error_choices` for any discrete choice. `mad_mu_post` counts only the states where
        the reference renegotiates and both stay married, and is left out if there are none.
        A model with a solver of its own needs `states`, and gets `mad_x` for every answer.
    """
    model = checked_solution("solution", solution).model
    if type(checked_solution("reference", reference).model) is not type(model):
        names = f"{type(model).__name__} and {type(reference.model).__name__}"
        raise InputError(f"solution and reference must be of one model, not of {names}.")
    if model._solver is not None and states is not None:
        ours, theirs = (answers(x, status, as_columns(states)) for x in (solution, reference))
        return pd.Series({f"mad_{name}": np.abs(1.0 * x - theirs[name]).mean() for name, x in ours.items()})
    problem = chosen_problem(model, status)
    points = inner_box(problem) if states is None else as_columns({"t": 0, **as_columns(states)})
    ours, theirs = (answers_in_blocks(x, problem, points) for x in (solution, reference))
    wrong = {name: ~np.isclose(ours[name], theirs[name]) for name in problem.choices}
    if wrong:
        wrong["choices"] = np.any(list(wrong.values()), axis=0)
    gaps = {name: np.abs(ours[name] - theirs[name]) for name in ours if name in theirs and name not in wrong}
    if problem.members == 2:
        wrong["divorce"] = gaps.pop("divorce") > 0
        moved = ~np.isclose(theirs["mu_post"], points["mu"]) & (ours["divorce"] + theirs["divorce"] == 0)
        gaps["mu_post"] = gaps["mu_post"][moved]
    measures = {f"mad_{name}": gap.mean() for name, gap in gaps.items() if gap.size}
    return pd.Series(measures | {f"error_{name}": x.mean() for name, x in wrong.items()}, dtype=float)
