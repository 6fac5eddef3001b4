"""Short summaries of models and results, for a terminal and for Jupyter."""

import math
import textwrap
from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from hhjax.numerics.precision import precision_of

if TYPE_CHECKING:
    import pandas as pd

    from hhjax.declaration.model import Model
    from hhjax.estimation.fit import Fit
    from hhjax.panel import Panel
    from hhjax.solution import Solution

_WIDTH, _MOST_LISTED = 100, 5


def number(x: float) -> str:
    return f"{x:,.0f}" if 1e4 <= abs(x) < 1e15 else f"{x:.6g}"


class Card(NamedTuple):
    title: str
    facts: Mapping[str, str]
    tables: tuple["pd.DataFrame", ...] = ()

    def text(self) -> str:
        width = max(map(len, self.facts), default=0) + 4
        facts = [
            textwrap.fill(
                fact, _WIDTH, initial_indent=f"  {name}".ljust(width), subsequent_indent=" " * width
            )
            for name, fact in self.facts.items()
            if fact
        ]
        tables = [_headed(table).to_string(float_format=number) for table in self.tables]
        return "\n\n".join(["\n".join([self.title, *facts]), *tables])

    def html(self) -> str:
        cell = lambda tag, text: f'<{tag} style="text-align: left">{escape(text)}</{tag}>'
        facts = "".join(
            f"<tr>{cell('th', k)}{cell('td', fact)}</tr>" for k, fact in self.facts.items() if fact
        )
        tables = "".join(_headed(table).to_html(float_format=number, border=0) for table in self.tables)
        # The classes keep MathJax from reading the text between two dollar signs as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(self.title)}</b>'
            f"<table>{facts}</table>{tables}</div>"
        )


def _headed(table: "pd.DataFrame") -> "pd.DataFrame":
    """The index's name on the line of the columns' names."""
    return table.rename_axis(index=None, columns=table.index.name)


def _is_known(x: Any) -> bool:
    return isinstance(x, float | np.ndarray | np.generic | jax.Array) and not isinstance(x, jax.core.Tracer)


def _value(x: Any) -> str:
    if not _is_known(x):
        return repr(x)
    entries = [f"{entry:.6g}" for entry in np.asarray(x).ravel()]
    if len(entries) > _MOST_LISTED:
        entries[2:-1] = ["..."]
    return entries[0] if np.ndim(x) == 0 else f"[{','.join(entries)}]"


def _model_facts(model: "Model") -> dict[str, str]:
    sizes = {name: len(grid) if isinstance(grid, tuple) else grid for name, grid in model.grids.items()}
    return {
        "parameters": ", ".join(f"{name}={_value(x)}" for name, x in model.parameters.items()),
        "grids": ", ".join(f"{name}={size}" for name, size in sizes.items() if size is not None),
    }


def model_card(model: "Model") -> Card:
    return Card(type(model).__name__, _model_facts(model))


def solution_card(solution: "Solution") -> Card:
    arrays = [x for x in jax.tree.leaves(solution._arrays) if hasattr(x, "dtype")]
    size = sum(math.prod(x.shape) * x.dtype.itemsize for x in arrays) / 2**20
    return Card(
        f"Solution of {type(solution.model).__name__} by {solution._method.name}",
        _model_facts(solution.model) | {"size": f"{size:,.2f} MiB in {precision_of(arrays)} bits"},
    )


def panel_card(panel: "Panel") -> Card:
    households, periods = panel.shape
    seed = f", seed {panel._seed}" if _is_known(panel._seed) else ""
    return Card(
        f"Panel of {households:,} households over {periods} periods",
        {"model": f"{type(panel.model).__name__}{seed}", "columns": ", ".join(panel.columns)},
    )


def fit_card(fit: "Fit") -> Card:
    verdict = f"{'Converged' if fit.converged else 'Not converged'}: {fit.reason}."
    seed = "" if fit.seed is None else f", seed {fit.seed}"
    is_exact = fit._simulator is not None and fit._simulator.is_exact
    source = "exact moments" if is_exact else f"{fit._households:,} households{seed}"
    facts = {"model": f"{type(fit.model).__name__}, {source}", **fit._caveats()}
    if fit.log_likelihood is None:
        tables = fit.to_frame(), fit.to_frame("moments")
        return Card(f"{verdict} Objective {fit.objective:.6g}.", facts, tables)
    likelihood = (
        f"Log-likelihood {fit.log_likelihood:.8g}, with {fit.mixture_only} choices on the mixture alone."
    )
    return Card(f"{verdict} {likelihood}", facts, (fit.to_frame(),))
