"""What 32 bits do to a moment and its derivatives on fine grids, and with utility far from zero."""

import warnings

import jax
import numpy as np

import hhjax
from hhjax.models import BufferStock

hhjax.setup(cores=1)
warnings.filterwarnings("ignore", "In 32 bits")

print("nodes    rho  error in % of mean savings, and of its slopes in beta and rho")
for nodes in (600, 2000, 6000):
    model = BufferStock(T=60).with_grids(M=nodes, quadrature=3)

    def savings(beta, rho, model=model):
        initial = {"M": np.linspace(1, 3, 2000)}  # as normal draws differ between the precisions
        return (hhjax.moments(model.replace(beta=beta, rho=rho), initial=initial)["mean_savings"],) * 2

    with_slopes = jax.jit(jax.jacfwd(savings, (0, 1), has_aux=True))
    for rho in (1.003, 1.02, 1.5, 5.0):
        found = {}
        for bits in (32, 64):
            with jax.enable_x64(bits == 64):
                slopes, value = with_slopes(0.98, rho)
                found[bits] = np.array([value, *slopes], float)
        errors = 100 * np.abs(found[32] / found[64] - 1)
        print(f"{nodes:5} {rho:6}", *(f"{x:9.2g}" for x in errors), flush=True)
