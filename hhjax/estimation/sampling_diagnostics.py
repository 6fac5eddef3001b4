"""Whether the sampler's chains have converged: split R-hat and effective draws, on ranks."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special, stats

from hhjax.estimation.sampling_ladder import Walk

Draws = Float[np.ndarray, "draws chains free"]

_MOST_R_HAT, _MOST_FOR_REPLICAS, _FEWEST_DRAWS = 1.05, 1.2, 100
STANDARD = f"r_hat <= {_MOST_R_HAT}, r_hat_replicas <= {_MOST_FOR_REPLICAS} and ess >= {_FEWEST_DRAWS}"


def _normal_scores(draws: Draws) -> Draws:
    """With each chain split in two. blackjax can rank too, but takes seconds to compile it."""
    half = len(draws) // 2
    split = np.hstack([draws[:half], draws[-half:]])
    ranks = stats.rankdata(split.reshape(-1, split.shape[-1]), axis=0)
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(split.shape)


def diagnostics(past: Walk) -> dict[str, Float[np.ndarray, " free"]]:
    """Swaps can shuffle a few stuck points so well that the cold chains agree. Their replicas do not."""
    from blackjax.diagnostics import effective_sample_size, potential_scale_reduction

    measure = lambda statistic, scores: np.ravel(jax.jit(statistic)(scores.swapaxes(0, 1)))
    cold = past.points[:, :, 0]
    bulk, tails = _normal_scores(cold), _normal_scores(np.abs(cold - np.median(cold, axis=(0, 1))))
    followed = np.take_along_axis(past.points, past.replicas.argsort()[..., None], axis=2)
    replicas = _normal_scores(followed.reshape(len(cold), -1, cold.shape[-1]))
    return {
        "r_hat": np.maximum(*(measure(potential_scale_reduction, x) for x in (bulk, tails))),
        "r_hat_replicas": measure(potential_scale_reduction, replicas),
        "ess": measure(effective_sample_size, bulk),
    }


def doubtful(table: pd.DataFrame) -> list[str]:
    """The parameters that miss the STANDARD, as those that never moved do."""
    agree = (table["r_hat"] <= _MOST_R_HAT) & (table["r_hat_replicas"] <= _MOST_FOR_REPLICAS)
    return list(table.index[~(agree & (table["ess"] >= _FEWEST_DRAWS))])
