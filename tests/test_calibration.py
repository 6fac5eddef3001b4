"""The tests of `calibrate`, collected as one file.

A file runs in one process, so they share the compiled programs of one small model.
"""

import pytest

import hhjax

pytest.register_assert_rewrite("calibration")

from calibration.case import TRUTH, N  # noqa: E402
from calibration.checkpoints import *  # noqa: E402, F403
from calibration.noise import *  # noqa: E402, F403
from calibration.search import *  # noqa: E402, F403


@pytest.fixture(scope="module")
def targets():
    return {name: float(x) for name, x in hhjax.moments(TRUTH, n=N).items()}
