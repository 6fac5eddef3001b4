"""The second simulation, from which moments take their derivatives where something can jump.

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

from hhjax.engine.forward import Simulated
from hhjax.engine.twins import with_blank_twin_record
from hhjax.smoothing import Smoothing


@eqx.filter_custom_jvp
def simulate_for_moments(
    inputs: Any, smoothing: Smoothing, *, simulate: Callable[..., Simulated], twins: bool
) -> Simulated:
    """`simulate(inputs, smoothing, ...)`. Without a derivative, the exact record stands for both."""
    exact = simulate(inputs, None)
    return exact._replace(wavering=with_blank_twin_record(exact.record) if twins else exact.record)


@simulate_for_moments.def_jvp
def _both(
    primals: tuple, tangents: tuple, *, simulate: Callable[..., Simulated], twins: bool
) -> tuple[Simulated, Any]:
    return eqx.filter_jvp(partial(simulate, waver=True, twins=twins), primals, tangents)
