"""The pension model: its economics in `model`, and its solver in the other modules."""

from hhjax.models.pension.model import Pension

__all__ = ["Pension"]
