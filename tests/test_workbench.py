"""The accuracy tools, the plots and the manual, collected as one file.

A file runs in one process, so they share the compiled programs of a few small models.
"""

import pytest
from matplotlib import pyplot

pyplot.switch_backend("agg")
pytest.register_assert_rewrite("workbench")

from workbench.accuracy import *  # noqa: E402, F403
from workbench.manual import *  # noqa: E402, F403
from workbench.plots import *  # noqa: E402, F403


@pytest.fixture(autouse=True)
def rendered_figures():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")
