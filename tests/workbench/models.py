"""The models, grids and numbers of households that the notebooks and the manual use too."""

from functools import cache

from divorce_law import DivorceLaw

import hhjax

SAVER = hhjax.models.BufferStock(T=10).with_grids(M=40)
N = 2000


@cache
def couples():
    solution = hhjax.solve(DivorceLaw())
    return solution, hhjax.simulate(solution, n=4000)
