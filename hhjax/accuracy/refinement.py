"""Which grid a model's moments still depend on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from hhjax.declaration.model import Model
from hhjax.declared import solver_of
from hhjax.engine.continuation import rule
from hhjax.engine.problem import Period
from hhjax.errors import InputError, unknown
from hhjax.estimation.moments import moments
from hhjax.progress import progress_bar

_GIVEN = "as given"


@dataclass(frozen=True, eq=False)
class Refinement:
    """What `refine` found.

    Attributes:
        moments: Each moment "as given", and in a column for each grid with only that one refined.
        tolerance: The largest change in each moment that does not count.
        grids: The finer grids, as `Model.with_grids` takes them.
        skipped: The grids that were not refined, as they have no count to double.
    """

    moments: pd.DataFrame
    tolerance: pd.Series
    grids: dict[str, Any]
    skipped: tuple[str, ...]

    @property
    def changes(self) -> pd.DataFrame:
        """How far each moment moves when each grid is refined."""
        return self.moments[list(self.grids)].sub(self.moments[_GIVEN], axis=0)

    @property
    def unsettled(self) -> list[str]:
        """The grids that move a moment by more than its tolerance, the worst first."""
        worst = self._excess.max().sort_values(ascending=False, kind="stable")
        return list(worst.index[worst > 1])

    @property
    def _excess(self) -> pd.DataFrame:
        return self.changes.abs().div(self.tolerance, axis=0).fillna(0)

    def __repr__(self) -> str:
        size = lambda grid: grid if np.ndim(grid) == 0 else len(grid)
        labels = {name: f"{name}={size(grid)}" for name, grid in self.grids.items()}
        changes = self.changes.rename(columns=labels).map("{:+.2g}".format)
        table = pd.concat([self.moments[_GIVEN], self.tolerance, changes], axis=1)
        lines = [table.to_string(float_format="{:.4g}".format), ""]
        for name in self.unsettled:
            moved = self._excess[name].sort_values(ascending=False)
            lines.append(f"Refine {name}: it still moves {', '.join(moved.index[moved > 1])}.")
        if not self.unsettled:
            lines.append("No grid that was refined moves a moment by more than its tolerance.")
        if self.skipped:
            lines.append(f"Not refined, for want of a count: {', '.join(self.skipped)}.")
        return "\n".join(lines)


def _doubled(model: Model, name: str) -> Any:
    """The grid with a node added in every cell, or None if it has no count."""
    grid = model.grids[name]
    if isinstance(grid, tuple):
        return PchipInterpolator(np.arange(len(grid)), grid)(np.arange(2 * len(grid) - 1) / 2)
    if grid is None and name == "quadrature" and model._solver is None:
        period = Period(model, 0, 0)
        # A count would replace the dense rule of a state with a resolution by a coarser one.
        if not any(s.resolution for x in period.problems.values() for s in x.shocked().values()):
            grid = len(rule(period)[0])
    return None if grid is None else max(2 * grid - 1, 3)


def _check_tolerance(tolerance: Any) -> None:
    values = list(dict(tolerance).values()) if hasattr(tolerance, "keys") else [tolerance]
    if not all(isinstance(x, int | float | np.number) and x > 0 for x in values):
        raise InputError(
            f"tolerance must be a positive share, or a positive amount by moment: {tolerance!r}."
        )


def _by_moment(tolerance: Any, given: pd.Series) -> pd.Series:
    if not hasattr(tolerance, "keys"):
        return (tolerance * given.abs()).rename("tolerance")
    for name in dict(tolerance).keys() - set(given.index):
        raise unknown("moment", name, given.index, "in tolerance")
    return pd.Series(dict(tolerance), given.index, float, "tolerance").fillna(np.inf)


def refine(
    model: Model,
    grids: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    tolerance: float | Mapping[str, float] = 0.01,
    progress: bool = True,
    **options: Any,
) -> Refinement:
    """Refine one grid at a time under common random numbers, and report which moments move.

    Every grid is a new compilation. The ends of a grid stay: `Panel.off_grid` checks those.

    Args:
        model: On the grids to be judged.
        grids: Which to refine, by a node in every cell; by default all. A mapping gives the
            finer count or nodes of each.
        tolerance: The change that counts, as a share of each moment. A mapping gives amounts
            for the moments that matter, such as the standard errors of their targets.
        progress: Show a bar on standard error.
        **options: For `hhjax.moments`, such as `n`, `seed` and `summary`.
    """
    solver_of(model)
    names = list(model.grids if grids is None else [grids] if isinstance(grids, str) else grids)
    for name in set(names) - model.grids.keys():
        raise unknown("grid", name, model.grids, f"of {type(model).__name__}")
    _check_tolerance(tolerance)
    wanted = dict(grids) if isinstance(grids, Mapping) else {name: _doubled(model, name) for name in names}
    finer = {name: grid for name, grid in wanted.items() if grid is not None}
    if not finer:
        raise InputError('There is no grid with a count to refine: give one, as in grids={"quadrature": 15}.')
    models = {name: model.with_grids(**{name: grid}) for name, grid in finer.items()}
    with progress_bar(progress, "Refining", 1 + len(models), "grid") as bar:

        def evaluate(model: Model) -> pd.Series:
            found = pd.Series({name: float(x) for name, x in moments(model, **options).items()})
            bar.update()
            return found

        given = evaluate(model)
        allowed = _by_moment(tolerance, given)
        table = pd.DataFrame({_GIVEN: given} | {name: evaluate(x) for name, x in models.items()})
    return Refinement(table, allowed, finer, tuple(name for name in names if name not in finer))
