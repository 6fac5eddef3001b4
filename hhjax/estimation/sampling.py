"""Drawing parameters in proportion to how well they match moments."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from hhjax.agreement import check_same
from hhjax.declaration.model import Model, as_arrays
from hhjax.declared import solver_of
from hhjax.errors import CalibrationWarning, InputError, check_count
from hhjax.estimation.free import Free, free_parameters
from hhjax.estimation.moments import check_targets_exist
from hhjax.estimation.objective import Simulator
from hhjax.estimation.sampling_diagnostics import STANDARD, diagnostics, doubtful
from hhjax.estimation.sampling_ladder import Walk, walk
from hhjax.estimation.targets import as_targets, data_covariance, weight_matrix
from hhjax.numerics.tracing import is_traced
from hhjax.progress import progress_bar
from hhjax.simulation import as_key
from hhjax.smoothing import as_smoothing
from hhjax.solver import Summary


@dataclass(frozen=True)
class Posterior:
    """The result of `hhjax.sample`."""

    model: Model
    """At the point with the lowest objective, at any temperature: a start for `calibrate`."""
    objective: float
    """At that point."""
    draws: pd.DataFrame
    """The free parameters and their `objective` at the coldest temperature, by chain and draw."""
    table: pd.DataFrame
    """By parameter: mean, sd, three quantiles, `r_hat`, `r_hat_replicas` and the effective draws `ess`."""
    ladder: pd.DataFrame
    """By temperature: the mean objective and the rates of `acceptance`, `swap` and `unsolved` trials."""

    @property
    def converged(self) -> bool:
        """Whether every `r_hat` is at most 1.05, `r_hat_replicas` at most 1.2 and `ess` at least 100."""
        return not doubtful(self.table)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "not converged"
        tables = (x.to_string(float_format="{:.4g}".format) for x in (self.table, self.ladder))
        return "\n\n".join(
            [f"Posterior of {type(self.model).__name__}, {len(self.draws):,} draws, {verdict}", *tables]
        )


class _Objective(eqx.Module):
    """That of `calibrate`, on the unit cube that spans the bounds."""

    moments: Any
    targets: Any
    weights: Any
    lower: Any
    upper: Any
    held: Any
    places: tuple[int, ...] = eqx.field(static=True)
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    def __call__(self, point: Float[Array, " free"]) -> Float[Array, ""]:
        free = Free(
            dict(self.shapes), self.places, self.held, self.lower, self.upper, self.upper - self.lower
        )
        gaps = self.moments(free.unflatten(free.lower + point * free.scale)) - self.targets
        return jnp.sum(gaps[:, None] * self.weights * gaps)


def _ladder(temperatures: int | Sequence[float], parameters: int) -> np.ndarray:
    if np.ndim(temperatures) == 0:
        # At this ratio about a quarter of swaps succeed if the objective is quadratic.
        return np.exp(2.38 / np.sqrt(parameters) * np.arange(check_count("temperatures", temperatures)))
    ladder = pd.to_numeric(np.ravel(temperatures), errors="coerce").astype(float)
    if not (len(ladder) and np.isfinite(ladder).all() and np.all(np.diff(ladder, prepend=0) > 0)):
        raise InputError(
            f"temperatures must be a count, or positive numbers that rise, not {temperatures!r}."
        )
    return ladder


def _posterior(simulator: Simulator, past: Walk, temperatures: np.ndarray) -> Posterior:
    free = simulator.free
    vectors = np.clip(free.lower + past.points * (free.upper - free.lower), free.lower, free.upper)
    cold = vectors[:, :, 0].swapaxes(0, 1)
    index = pd.MultiIndex.from_product(map(range, cold.shape[:2]), names=["chain", "draw"])
    draws = pd.DataFrame(cold.reshape(len(index), -1), index, free.labels)
    table = draws.describe(percentiles=[0.1, 0.5, 0.9]).T[["mean", "std", "10%", "50%", "90%"]]
    rates = {
        "objective": past.objectives.mean(axis=(0, 1)),
        "acceptance": past.acceptance.mean(axis=(0, 1)),
        "swap": np.append(past.swap.mean(axis=(0, 1)), 0),
        "unsolved": past.unsolved.mean(axis=(0, 1)),
    }
    best = np.unravel_index(past.objectives.argmin(), past.objectives.shape)
    return Posterior(
        simulator.model_at(vectors[best]),
        float(past.objectives[best]),
        draws.assign(objective=past.objectives[:, :, 0].T.ravel()),
        table.rename(columns={"std": "sd"}).assign(**diagnostics(past)),
        pd.DataFrame(rates, pd.Index(temperatures, name="temperature")),
    )


def sample(
    model: Model,
    targets: Any,
    free: Sequence[str],
    *,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    weights: Any = None,
    covariance: Any = None,
    draws: int = 2000,
    warmup: int = 1000,
    chains: int = 2,
    temperatures: int | Sequence[float] = 4,
    spread: float = 0.1,
    n: int | None = None,
    seed: int = 0,
    summary: Summary | None = None,
    initial: Any = None,
    batch: int = 1,
    progress: bool = True,
) -> Posterior:
    """Sample exp(-objective / 2) within the bounds by parallel tempering, with no derivatives.

    The objective is that of `calibrate`, under common random numbers. With weights="optimal" the
    draws' quantiles are confidence intervals. It takes up to chains * temperatures * (warmup + draws)
    evaluations. A trial that cannot be solved is refused, and counted.

    Args:
        model: Holds the starting values, and the parameters that stay fixed.
        targets: As in `calibrate`, as are `free`, `weights`, `covariance`, `n`, `summary` and `initial`.
        bounds: (lower, upper) by parameter. With the model's own they must be finite: the prior is flat.
        draws: How many to keep from each chain.
        warmup: The steps before those, in which the proposals are tuned.
        chains: Independent ladders of temperatures, which the diagnostics compare.
        temperatures: How many, rising from 1; or their values. Each divides the objective, and the
            draws come from the first.
        spread: How far from the model's values the chains may start, as a share of the bounds' width.
        seed: For the simulation and for the sampler.
        batch: How many trials to evaluate at once, for an accelerator with memory to spare.
        progress: Show a bar on standard error.

    Warns:
        CalibrationWarning: If the chains disagree, or hold too few effective draws.
    """
    solver_of(model)
    if is_traced(model):
        raise InputError("sample cannot run under jit, vmap or grad; hhjax.moments can.")
    table, chosen = as_targets(targets), free_parameters(model, free, bounds)
    weighting, width = (
        weight_matrix(table, weights, data_covariance(table, covariance)),
        chosen.upper - chosen.lower,
    )
    if unbounded := [label for label, x in zip(chosen.labels, width, strict=True) if np.isinf(x)]:
        raise InputError(f"The prior is flat, so give finite bounds for {', '.join(unbounded)}.")
    if not (isinstance(spread, int | float) and 0 <= spread <= 1):
        raise InputError(f"spread must be a number from 0 to 1, not {spread!r}.")
    draws, warmup, seed = (
        check_count("draws", draws, 8),
        check_count("warmup", warmup, 0),
        check_count("seed", seed, 0),
    )
    ladder, chains, batch = (
        _ladder(temperatures, len(width)),
        check_count("chains", chains),
        check_count("batch", batch),
    )

    check_targets_exist(model, table.index, n, initial, summary)
    simulator = Simulator(model, chosen, tuple(table.index), n, seed, summary, initial, as_smoothing(False))
    start, wanted = chosen.flatten(model.parameters), table["value"].to_numpy()
    if simulator.needs_all_processes:
        steps = (draws, warmup, chains, ladder, float(spread), batch)
        limits = (chosen.labels, chosen.lower, chosen.upper)
        check_same(
            {"targets": wanted, "weights": weighting, "bounds": limits, "the sampler's settings": steps}
        )
    gaps, centre = simulator.moments(start) - wanted, (start - chosen.lower) / width
    arrays = as_arrays((wanted, weighting, chosen.lower, chosen.upper, chosen.held))
    objective = _Objective(simulator.traceable(), *arrays, chosen.places, tuple(chosen.shapes.items()))
    rng = np.random.default_rng(seed)
    scattered = rng.uniform(
        np.maximum(centre - spread, 0), np.minimum(centre + spread, 1), (chains, len(ladder), len(width))
    )
    # A key apart from those of the simulated households' shocks.
    key = as_key(int(rng.integers(2**32)))

    with progress_bar(progress, "Sampling", warmup + draws, " steps") as bar:

        def report(value: float) -> None:
            bar.set_postfix_str(f"objective {value:.5g}", refresh=False)
            bar.update()

        past = walk(
            objective,
            (centre, gaps @ weighting @ gaps),
            scattered,
            ladder,
            warmup,
            draws,
            key,
            rng,
            batch,
            report,
        )

    posterior = _posterior(simulator, past, ladder)
    # Trials run under jit, where a model cannot warn that it has left its range.
    simulator.moments(chosen.flatten(posterior.model.parameters))
    if names := doubtful(posterior.table):
        warnings.warn(
            f"The sampler has not converged for {', '.join(names)}: it needs {STANDARD}. "
            "Take more draws, warmup or temperatures.",
            CalibrationWarning,
            stacklevel=2,
        )
    return posterior
