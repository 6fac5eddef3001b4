"""The summaries of a panel, on columns made by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax.models import BufferStock
from hhjax.panel import make_panel

X = np.random.default_rng(0).normal(size=(50, 4))
SUMMARIES = {
    "mean": ((), np.mean),
    "variance": ((), np.var),
    "quantile": ((0.3,), lambda x: np.quantile(x, 0.3, method="inverted_cdf")),
    "share_below": ((-0.5,), lambda x: np.mean(x <= -0.5)),
}


@pytest.fixture(scope="module")
def panel():
    return make_panel(BufferStock(T=4), {"x": jnp.asarray(X)}, hhjax.Smoothing(), weight=jnp.ones(X.shape))


@pytest.mark.parametrize("name", SUMMARIES)
def test_a_missing_value_shows_unless_its_row_is_left_out(panel, name):
    arguments, plain = SUMMARIES[name]
    summary, logs = getattr(panel, name), jnp.log(panel["x"])
    assert_allclose(summary(logs, *arguments, where=X > 0), plain(np.log(X[X > 0])), rtol=1e-12)
    assert np.isnan(summary(logs, *arguments))


def test_a_name_in_place_of_a_column_is_explained(panel):
    with pytest.raises(hhjax.InputError, match=r"write panel\['x'\]"):
        panel.mean(panel["x"], where="x")
