"""A calibration: its fit, its path and what drives its estimates."""

from typing import TYPE_CHECKING

import numpy as np

from hhjax.errors import InputError
from hhjax.estimation.fit import Fit
from hhjax.plots.canvas import axes, expect, finish, label, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ANNOTATED = 60


def _check_has_targets(name: str, result: Fit) -> None:
    expect(name, result, Fit, "hhjax.calibrate")
    if result.log_likelihood is not None:
        raise InputError(f"plots.{name} needs targets, and a fit by maximum likelihood has none.")


def fit(result: Fit, /, *, ax: "Axes | None" = None) -> "Axes":
    """Each moment's gap to its target in percent, beside both values. A target of zero has no bar."""
    _check_has_targets("fit", result)
    moments, targets = result.moments, result.targets
    gaps = 100 * (moments - targets) / targets.abs().where(targets != 0)
    ax, rows = axes(ax, len(gaps)), np.arange(len(gaps))
    ax.barh(rows, gaps.fillna(0), height=0.6)
    ax.axvline(0, color="black", linewidth=0.8)
    # At least 1% each way, so that an exact fit looks like one.
    reach = 1.1 * max(gaps.abs().fillna(0).max(), 1)
    ax.set(xlim=(-reach, reach), ylim=(len(gaps) - 0.5, -0.5))
    ax.set_yticks(rows, [label(result.model, name) for name in targets.index])
    values = ax.secondary_yaxis("right")
    values.set_ticks(rows, [f"{m:.5g} / {t:.5g}" for m, t in zip(moments, targets, strict=True)])
    values.set_ylabel("model / target")
    return finish(ax, "model less target (% of target)", "")


def history(result: Fit, /, *, ax: "Axes | None" = None) -> "Axes":
    """The objective at each trial, with a line through the accepted ones of each stage and start."""
    expect("history", result, Fit, "hhjax.calibrate")
    trials, ax = result.history, axes(ax)
    keys = [name for name in ("stage", "start") if name in trials and trials[name].nunique() > 1]
    accepted, refused = trials[trials["accepted"]], trials[~trials["accepted"]]
    for key, rows in accepted.groupby(keys, sort=False) if keys else [((), accepted)]:
        legend = ", ".join(f"{name} {x}" for name, x in zip(keys, key, strict=True))
        ax.plot(rows["objective"], ".-", label=legend or "accepted")
    if not refused.empty:
        ax.plot(refused["objective"], "x", color="0.5", label="refused")
    if (trials["objective"].dropna() > 0).all():
        ax.set_yscale("log")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return finish(ax, "trial", "objective")


def sensitivity(result: Fit, /, *, ax: "Axes | None" = None) -> "Axes":
    """`Fit.sensitivity` as elasticities: the percent by which each estimate moves per percent of a target."""
    _check_has_targets("sensitivity", result)
    size = result.parameters.abs().where(result.parameters != 0)
    table = result.sensitivity().mul(result.targets.abs(), axis=1).div(size, axis=0).T
    ax, reach = axes(ax, len(table) + 3), table.abs().fillna(0).max(axis=None) or 1
    image = ax.imshow(table, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    ax.set_yticks(range(len(table)), map(plain, table.index))
    ax.set_xticks(range(table.shape[1]), map(plain, table.columns), rotation=45, ha="right")
    if table.size <= _MOST_ANNOTATED:
        for (row, column), x in np.ndenumerate(table.to_numpy()):
            colour = "white" if abs(x) > 0.6 * reach else "black"
            ax.text(column, row, f"{x:.2g}" if np.isfinite(x) else "", ha="center", va="center", color=colour)
    ax.figure.colorbar(image, ax=ax, label="% change in estimate per % in target")
    return finish(ax, "parameter", "target")
