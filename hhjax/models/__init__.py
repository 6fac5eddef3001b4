"""Ready-made models. Each is a declaration that a user could have written."""

from hhjax.models.buffer_stock import BufferStock
from hhjax.models.cohabitation import Cohabitation
from hhjax.models.marriage_market import MarriageMarket
from hhjax.models.pension import Pension
from hhjax.models.remarriage import Remarriage
from hhjax.models.time_allocation import TimeAllocation
from hhjax.models.unitary import Unitary

__all__ = [
    "BufferStock",
    "Cohabitation",
    "MarriageMarket",
    "Pension",
    "Remarriage",
    "TimeAllocation",
    "Unitary",
]
