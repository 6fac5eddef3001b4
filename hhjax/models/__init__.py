from hhjax.models.time_allocation import TimeAllocation
