"""The small model that the tests of calibration share."""

import jax.numpy as jnp

import hhjax
from hhjax.models import BufferStock

N, FREE = 2000, ["beta", "sigma_xi"]


class Saver(BufferStock):
    idle: float = 1.0
    cliff: float = 2.0

    def moments(self, panel):
        past_the_cliff = 0 * jnp.sqrt(self.cliff - jnp.max(self.beta))
        return {
            "young": panel.mean(panel["savings"], where=panel.aged(0, 2)),
            "old": panel.mean(panel["savings"], where=panel.aged(3, 6)),
            "risk": panel.variance(panel["C"], where=panel.aged(7, 7)) + past_the_cliff,
        }


TRUTH = Saver(T=8, beta=0.96, sigma_xi=0.2).with_grids(M=24, quadrature=3)
START = TRUTH.replace(beta=0.85, sigma_xi=0.12)


def calibrate(targets, model=START, free=FREE, **options):
    return hhjax.calibrate(
        model, targets, free, **{"n": N, "progress": False, "weights": [1, 1, 100], **options}
    )
