"""What each plot draws, read back from its axes."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import hhjax
from hhjax import plots
from workbench.models import SAVER, N, couples

M = np.linspace(0.1, 5, 200)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_matplotlib_is_imported_only_for_a_figure():
    code = "import sys, hhjax.plots; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_policy_has_a_line_for_each_listed_value_on_the_users_axes():
    own = pyplot.subplots()[1]
    assert plots.policy(hhjax.solve(SAVER), "C", t=[0, 9], M=M, ax=own) is own
    assert legend(own) == ["t = 0", "t = 9"]
    assert_allclose(own.lines[1].get_xydata(), np.stack([M, M], axis=1))


def test_the_inverse_is_crras():
    W, C = plots.inverse(SAVER, C=M).lines[0].get_data()
    assert_allclose(C, W ** (-1 / 1.5))


def test_the_envelope_picks_the_best_of_the_folds():
    future = lambda a: np.maximum(np.log(1 + a), np.log(0.2 + a) + 0.3)
    savings, cash, a = np.linspace(0, 6, 200), np.linspace(1, 7, 50), np.linspace(0, 6, 6001)
    folds, best = plots.envelope(savings, future(savings), cash, jnp.log, lambda W: 1 / W).lines
    searched = a[np.argmax(np.log(np.maximum(cash[:, None] - a, 1e-9)) + future(a), axis=1)]
    assert (np.diff(folds.get_xdata()) < 0).any()
    assert_allclose(best.get_ydata(), cash - searched, atol=0.01)


def test_a_profile_averages_the_rows_that_apply_and_has_units():
    panel = couples()[1]
    ax = plots.profile(panel, "A", by="kids", band=0.8)
    mothers = panel["married"] * panel["kids"] * panel.aged(30, 30)
    assert dict(ax.lines[1].get_xydata())[30] == pytest.approx(panel.mean(panel["A"], where=mothers))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age (years)", "mean A (his annual earnings)")
    assert legend(ax) == ["kids = 0", "kids = 1"]
    assert plots.profile(panel, "C", "C_single_w").get_ylabel() == "mean (his annual earnings)"


def test_a_couple_keeps_its_weight_just_where_both_surpluses_are_positive():
    states, mu = {"t": 5, "A": 2.0, "kids": 1}, np.linspace(0.2, 0.8, 11)
    hers, his = (
        line.get_ydata() for line in plots.surpluses(couples()[0], mu=mu, love=0.1, **states).lines[:2]
    )
    ax = plots.bargaining(couples()[0], mu=mu, love=[-1.5, 0.1], **states)
    unloved, loved = ax.collections[0].get_array()
    assert legend(ax) == ["keep", "her weight rises", "her weight falls", "divorce"]
    assert set(unloved) == {3} and set(loved) == {0, 1, 2}
    assert_allclose(loved, (hers < 0) + 2 * (his < 0))


def test_the_plots_of_a_fit_show_its_numbers():
    fit = hhjax.calibrate(SAVER, {"mean_savings": 0.8, "mean_C": 1.0}, ["beta"], n=N, progress=False)
    assert_allclose(
        [bar.get_width() for bar in plots.fit(fit).patches], 100 * (fit.moments / fit.targets - 1)
    )
    assert plots.history(fit).lines[0].get_ydata()[-1] == fit.objective
    slopes = fit.jacobian["beta"].to_numpy()
    elasticities = slopes / (slopes @ slopes) * fit.targets / fit.parameters["beta"]
    assert_allclose(plots.sensitivity(fit).images[0].get_array()[:, 0], elasticities)


def test_a_response_has_a_line_for_each_group_and_labels_stay_text():
    index = pd.MultiIndex.from_product([["$1 to $2^", "rich"], [30, 31, 32]], names=["group", "age"])
    ax = plots.impulse_response(pd.DataFrame({"C": np.arange(6.0)}, index), "C")
    assert legend(ax) == [r"\$1 to \$2^", "rich"]
    assert_allclose(ax.lines[1].get_xydata(), [[30, 3], [31, 4], [32, 5]])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plots.policy(SAVER, t=0, M=M), "result of hhjax.solve"),
        (lambda: plots.policy(hhjax.solve(SAVER), t=0, M=1.0), "one state as a list"),
        (lambda: plots.policy(hhjax.solve(SAVER), "c", t=0, M=M), "Did you mean 'C'"),
        (lambda: plots.profile(couples()[1], "assets"), "Unknown column"),
        (lambda: plots.profile(couples()[1], "C", by="A"), "at most 20"),
        (lambda: plots.bargaining(couples()[0], t=0, A=1, kids=0, love=0, mu=M / 5), "two states"),
        (lambda: plots.fit(SAVER), "result of hhjax.calibrate"),
    ],
)
def test_a_plot_names_what_is_wrong_and_leaves_no_figure(draw, message):
    with pytest.raises(hhjax.InputError, match=message):
        draw()
    assert not pyplot.get_fignums()
