"""Choosing parameters to make observed histories likeliest."""

import hashlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hhjax.declaration.model import Model
from hhjax.errors import CalibrationWarning, InputError, NumericalError, check_count
from hhjax.estimation.calibration import shared_search, starting_points
from hhjax.estimation.descent import descend
from hhjax.estimation.fingerprints import fingerprint, shipped_code
from hhjax.estimation.fit import Fit
from hhjax.estimation.free import Free, Vector, free_parameters
from hhjax.estimation.inference import unidentified
from hhjax.estimation.journal import Journal
from hhjax.estimation.likelihood import Observations, observe
from hhjax.estimation.optimisers import LeastSquares, Outcome, Regression, bhhh, check_search
from hhjax.numerics.tracing import is_traced
from hhjax.progress import progress_bar

_SMALLEST_OPTAX_STEP = 1e-4


@dataclass
class _Search:
    """One estimation and its history. Points are in units of each parameter's scale."""

    model: Model
    free: Free
    data: Observations
    journal: Journal
    bar: Any
    history: list[dict[str, Any]] = field(default_factory=list)

    def vector(self, point: Vector) -> Vector:
        return (point * self.free.scale).clip(self.free.lower, self.free.upper)

    def model_at(self, point: Vector) -> Model:
        return self.model.replace(**self.free.unflatten(self.vector(point)))

    def likelihood(self, point: Vector) -> tuple[float, float]:
        """The log-likelihood and the count of choices on the mixture alone."""
        found = self.data.evaluate(self.model_at(point))
        return np.asarray(found.by_person, float).sum(), float(found.mixture_only)

    def evaluate(self, point: Vector) -> np.ndarray:
        def compute() -> tuple[float, float]:
            try:
                return self.likelihood(point)
            except (NumericalError, InputError):
                if not self.history:  # the start is the user's own, and later points are only trials
                    raise
                return np.nan, np.nan

        return self.journal.recall("log-likelihood", point, compute)

    def regression(self, point: Vector) -> Regression:
        def compute() -> np.ndarray:
            scores = self.data.scores(self.model, self.free, self.vector(point)) * self.free.scale
            # A square factor says all that the people's rows do, and keeps the checkpoint small.
            rows = np.pad(np.column_stack([scores, np.ones(len(scores))]), ((0, len(point)), (0, 0)))
            return np.asarray(np.linalg.qr(rows, "r"))[:-1]

        factor = self.journal.recall("scores", point, compute)
        return Regression(factor[:, :-1], factor[:, -1])

    def problem(self, start: int) -> LeastSquares:
        """Minus the log-likelihood as a single square, since no probability exceeds one."""
        residuals = lambda point: np.sqrt(np.abs(self.evaluate(point)[:1]))
        gradient = lambda point: -self.regression(point).score
        jacobian = lambda point: gradient(point)[None] / (2 * residuals(point))

        def report(point: Vector, objective: float, accepted: bool) -> None:
            values = dict(zip(self.free.labels, self.vector(point), strict=True))
            self.history.append(
                {"stage": "final", "start": start, "objective": objective, "accepted": accepted} | values
            )
            if accepted:
                self.bar.set_postfix_str(f"log-likelihood {-objective:.2f}", refresh=False)
            self.bar.update()

        lower, upper = self.free.lower / self.free.scale, self.free.upper / self.free.scale
        return LeastSquares(residuals, jacobian, gradient, lower, upper, report)

    def run(self, start: int, point: Vector, optimiser: Any, max_steps: int, tolerance: float) -> Outcome:
        problem = self.problem(start)
        if optimiser is None or np.isnan(problem.residuals(point)[0]):
            return bhhh(problem, self.regression, point, max_steps, tolerance)
        found = descend(optimiser, problem, point, max_steps, _SMALLEST_OPTAX_STEP)
        if not found.converged:
            return found
        # `descend` measures what is left to gain against the objective, which in a likelihood has no scale.
        if bhhh(problem, self.regression, found.point, 0, 10 * tolerance).converged:
            return found
        return found._replace(converged=False, reason="the optimiser's steps vanished short of a minimum")

    def result(self, best: Outcome, seed: int) -> Fit:
        """The estimate as one that sets the mean scores to zero, so that `Fit.inference` applies."""
        (total, mixture_only), regression = self.evaluate(best.point), self.regression(best.point)
        n, scale, labels = len(self.data.choices), self.free.scale, self.free.labels
        root, names = regression.root / scale, pd.Index([f"score of {k}" for k in labels], name="moment")
        information = root.T @ root / n
        size = np.sqrt(np.diag(information))
        sizes = np.outer(*[np.where(size > 0, size, 1)] * 2)
        weights = np.linalg.pinv(np.nan_to_num(information / sizes), 1e-12, hermitian=True) / sizes
        return Fit(
            model=self.model_at(best.point),
            parameters=pd.Series(self.vector(best.point), labels, name="estimate"),
            moments=pd.Series(regression.score / scale / n, names, name="model"),
            targets=pd.Series(0.0, names, name="target"),
            weights=pd.DataFrame(weights, names, names),
            objective=-float(total),
            converged=best.converged,
            reason=best.reason,
            history=pd.DataFrame(self.history),
            jacobian=pd.DataFrame(-information, names, labels),
            _covariance=information / n,
            _simulator=None,
            _households=n,
            log_likelihood=float(total),
            mixture_only=int(mixture_only),
            _seed=seed,
            _on_bounds=self.free.on_bounds(self.vector(best.point)),
        )


def maximise_likelihood(
    model: Model,
    data: Any,
    free: Sequence[str],
    *,
    draws: int = 16,
    seed: int = 0,
    mixture: float = 1e-4,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    optimiser: Any = None,
    starts: int | Sequence[Mapping[str, Any]] = 1,
    max_steps: int = 100,
    tolerance: float = 5e-3,
    checkpoint: str | Path | None = None,
    progress: bool = True,
) -> Fit:
    """Maximum simulated likelihood. `fit.inference()` has standard errors from the scores' outer product.

    Args:
        model: Holds the starting values, and the parameters that stay fixed.
        data: As in `log_likelihood`.
        free: The names of the parameters to choose.
        draws: As in `log_likelihood`. Too few bias the estimates.
        seed: For the draws and for random starts.
        mixture: As in `log_likelihood`.
        bounds: As in `calibrate`.
        optimiser: An optax optimiser, in place of BHHH steps within `calibrate`'s trust region.
        starts: As in `calibrate`.
        max_steps: The most trials for each start.
        tolerance: The smallest gain in log-likelihood worth a step. The default is a move
            of a tenth of a standard error.
        checkpoint: As in `calibrate`.
        progress: Show a bar on standard error.

    Warns:
        CalibrationWarning: If it did not converge or a parameter is not identified.
    """
    if is_traced(model):
        raise InputError("maximise_likelihood cannot run under jit, vmap or grad; hhjax.log_likelihood can.")
    check_search(optimiser, tolerance)
    observed, max_steps = observe(model, data, draws, seed, mixture), check_count("max_steps", max_steps, 0)
    chosen = free_parameters(model, free, bounds)
    points = [vector / chosen.scale for vector in starting_points(model, chosen, starts, seed)]
    recorded = b"".join(np.asarray(x).tobytes() for x in jax.tree.leaves(observed.sample.histories))
    settings = {f"parameter {name}": value for name, value in model.parameters.items()} | {
        "model": type(model).__name__,
        "grids": model.grids,
        "data": hashlib.sha256(recorded).hexdigest(),
        "draws": draws,
        "seed": seed,
        "mixture": mixture,
        "free": chosen.labels,
        "bounds": [chosen.lower, chosen.upper],
        "starts": points,
        "optimiser": fingerprint(optimiser),
        "precision": jnp.result_type(float).name,
    }
    shared = shared_search(settings, max_steps, tolerance) if observed.needs_all_processes(model) else None
    journal = Journal(checkpoint, settings, lambda: shipped_code(model), shared)

    with progress_bar(progress, "Estimating", None, " trials") as bar:
        search = _Search(model, chosen, observed, journal, bar)
        journal.verify({"log-likelihood": search.likelihood}, ("the log-likelihood", "mixture_only"))
        outcomes = [search.run(k, point, optimiser, max_steps, tolerance) for k, point in enumerate(points)]
        fit = search.result(min(outcomes, key=lambda outcome: outcome.objective), int(seed))
    failure = [] if fit.converged else [f"The estimation did not converge: {fit.reason}."]
    for complaint in failure + unidentified(fit.jacobian, fit.weights.to_numpy()):
        warnings.warn(complaint, CalibrationWarning, stacklevel=2)
    return fit
