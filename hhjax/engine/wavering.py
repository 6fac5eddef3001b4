"""The second simulation, from which moments take their derivatives where households have options.

A kernel around exact choices sees each jump from the side that its household is on. That is
biased where the two sides are not equally peopled, as when many start in one state: a mean of
earnings over full-time workers can get the wrong sign. So in the second simulation each
household draws one of its two best options, by a logit in the kernel's bandwidth, and lives on
from there. It shares the solve and the shocks with the exact one, and runs only for a derivative.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx

from hhjax.smoothing import Smoothing


@eqx.filter_custom_jvp
def wavering_for_slopes(inputs: Any, smoothing: Smoothing, *, run: Callable[..., Any]) -> Any:
    """`run(inputs, smoothing, waver)`, in which households waver only if a derivative is taken."""
    return run(inputs, None, waver=False)


@wavering_for_slopes.def_jvp
def _both(primals: tuple, tangents: tuple, *, run: Callable[..., Any]) -> tuple[Any, Any]:
    return eqx.filter_jvp(partial(run, waver=True), primals, tangents)
