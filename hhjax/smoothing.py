"""How far derivatives look around a discrete decision."""

from typing import Any

import equinox as eqx
import numpy as np

from hhjax.errors import InputError
from hhjax.numerics.tracing import is_traced

Scalar = Any  # a float, or a traced number

_BANDWIDTHS = ("choice", "divorce", "quantile")


class Smoothing(eqx.Module):
    """Bandwidths for derivatives. They never change a value.

    A household near a switch lends its jump to the derivative, by a logistic kernel in the
    gap between the values of its best options. Wider is less noisy and more biased.

    Attributes:
        choice: For discrete choices, as the value of this share of a period's consumption. Savings that
            jump between two plans count within about three times that share. Among more than three
            levels it is at most a hundredth of the gap between the best and the worst.
        divorce: For marrying and divorcing, in the same unit.
        quantile: The share of observations on either side that the derivative of a quantile or
            a `share_below` sees. It narrows in the outer tenths of a distribution.
        twins: In a declared model with marriage, whether `moments` and `calibrate` count each wedding,
            divorce and jump between options whole, as a log, variance or quantile needs. False saves time
            and memory, and suits means. None is True, but for TimeAllocation's own moments. Declared
            models with choices have twins anyway if they lack marriage, or a choice decides a Markov move.
            Only twins count jumps in savings. For a model with neither choices nor marriage, None is True
            if its `resources` or `arrival` bend in assets, as under a consumption floor.
    """

    choice: Scalar = 0.01
    divorce: Scalar = 0.1
    quantile: Scalar = 0.01
    twins: bool | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        for name in _BANDWIDTHS:
            value = getattr(self, name)
            if not is_traced(value) and not (np.ndim(value) == 0 and 0 <= value < np.inf):
                raise InputError(f"Smoothing {name} must be a number of at least 0, not {value!r}.")
        if not isinstance(self.twins, bool | None):
            raise InputError(f"Smoothing twins must be True, False or None, not {self.twins!r}.")


def as_smoothing(smoothing: Smoothing | bool) -> Smoothing:
    """True means the defaults and False plain autodiff."""
    if isinstance(smoothing, bool):
        return Smoothing() if smoothing else Smoothing(choice=0.0, divorce=0.0, quantile=0.0, twins=False)
    if not isinstance(smoothing, Smoothing):
        raise InputError(f"smoothing must be True, False or a hhjax.Smoothing, not {smoothing!r}.")
    return smoothing


def as_record(smoothing: Smoothing) -> dict[str, Any]:
    """For a file. `twins` stands only where it acts, so that other records match those of any release."""
    acts = smoothing.twins is not None and (smoothing.choice > 0 or smoothing.divorce > 0)
    names = (*_BANDWIDTHS, "twins") if acts else _BANDWIDTHS
    return {name: getattr(smoothing, name) for name in names}


def is_batched(smoothing: Smoothing) -> bool:
    """Of the one that a solution or panel holds: whether that came out of `vmap`."""
    return np.ndim(smoothing.choice) > 0


def refuse_batch(smoothing: Smoothing, verb: str) -> None:
    if is_batched(smoothing):
        raise InputError(
            f"This is a batch of results from vmap, and {verb} takes one. "
            "Call it under jax.vmap, or pick one with jax.tree.map(lambda x: x[0], batch)."
        )
