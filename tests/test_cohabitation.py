"""Cohabitation's tests, collected as one file so that they share compiled programs."""

import pytest

pytest.register_assert_rewrite("cohabitation")
OPTIMISE = True  # most of these programs run many times

from cohabitation.inputs import *  # noqa: E402, F403
from cohabitation.likelihood import *  # noqa: E402, F403
from cohabitation.solving import *  # noqa: E402, F403
from cohabitation.theorems import *  # noqa: E402, F403
