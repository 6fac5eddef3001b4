"""Simulated lives, by age."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hhjax.declaration.model import Model
from hhjax.errors import InputError, unknown
from hhjax.panel import Panel
from hhjax.plots.canvas import axes, caption, expect, finish, label, lines, plain, unit_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _check_columns(frame: pd.DataFrame, names: list) -> None:
    for name in names:
        if name not in frame:
            raise unknown("column", name, map(str, frame.columns))


def _by_age(ax: "Axes", model: Model | None, ages: Any, y: str, title: str = "") -> "Axes":
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    # A model without a first age counts periods, which need not be years.
    return finish(ax, label(model, "age" if ages.min() > 0 else "t"), y, title)


def profile(
    panel: Panel, *names: str, by: str | None = None, band: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The mean of each column by age, over the rows where it applies.

    Args:
        panel: From `hhjax.simulate`.
        *names: The columns.
        by: A discrete column, such as a type, with a line for each of its values.
        band: The share of households to shade around each line: 0.8 runs from the 10th
            percentile to the 90th.
        ax: Where to draw.
    """
    expect("profile", panel, Panel, "hhjax.simulate")
    if not names:
        raise InputError('Name a column to plot, as in profile(panel, "C").')
    if band is not None and not 0 < band <= 1:
        raise InputError(f"band must be a share such as 0.8, not {band!r}.")
    frame = panel.to_frame()
    _check_columns(frame, [*names, *[by] * (by is not None)])
    groups = [("", frame)]
    if by is not None:
        kinds = lines({by: np.unique(frame[by].dropna())})
        groups = [(caption(kind), frame[frame[by] == kind[by]]) for kind in kinds]
    ax = axes(ax)
    for name in names:
        for group, rows in groups:
            values = rows[name].astype(float).groupby(rows["age"])
            legend = ", ".join(filter(None, [plain(name) * (len(names) > 1), group]))
            (line,) = ax.plot(values.mean(), label=legend or None)
            if band is not None:
                low, high = values.quantile((1 - band) / 2), values.quantile((1 + band) / 2)
                ax.fill_between(low.index, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    units = dict.fromkeys(unit_of(panel.model, name) for name in names)
    if len(names) > 1 and len(units) == 1 and None not in units:
        y = plain(f"mean ({next(iter(units))})")
    else:
        y = "mean " + ", ".join(label(panel.model, name) for name in names)
    return _by_age(ax, panel.model, frame["age"], y, "" if band is None else f"shaded: the middle {band:.0%}")


def impulse_response(
    responses: pd.DataFrame,
    name: str,
    /,
    *,
    model: Model | None = None,
    relative: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """One outcome's response by age, with a line for each group.

    Args:
        responses: From `hhjax.experiments.impulse_response`.
        name: The outcome.
        model: For its unit.
        relative: Whether the responses are shares of the baseline, to be shown in percent.
        ax: Where to draw.
    """
    expect("impulse_response", responses, pd.DataFrame, "hhjax.experiments.impulse_response")
    _check_columns(responses, [name])
    if list(responses.index.names)[1:] != ["age"]:
        raise InputError("The responses need an index of group and age, as hhjax.experiments gives.")
    groups, ax = responses[name].groupby(level=0, sort=False), axes(ax)
    for group, values in groups:
        ax.plot(
            values.droplevel(0) * (100 if relative else 1), label=plain(group) if len(groups) > 1 else None
        )
    ax.axhline(0, color="black", linewidth=0.8)
    y = f"{plain(name)} (%)" if relative else label(model, name)
    return _by_age(ax, model, responses.index.get_level_values("age"), f"change in {y}")
