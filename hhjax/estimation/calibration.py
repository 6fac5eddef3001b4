"""Choosing parameters to match moments."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from hhjax.cluster import naming_lost_processes
from hhjax.declaration.model import Model
from hhjax.declared import solver_of
from hhjax.errors import CalibrationWarning, InputError, NumericalError, check_count
from hhjax.estimation.bounds import leaving_bounds
from hhjax.estimation.descent import descend
from hhjax.estimation.fingerprints import code_behind, fingerprint
from hhjax.estimation.fit import Fit
from hhjax.estimation.free import Free, Vector, free_parameters
from hhjax.estimation.inference import degrees_of, weaknesses
from hhjax.estimation.journal import Journal
from hhjax.estimation.moments import check_targets_exist
from hhjax.estimation.objective import Simulator
from hhjax.estimation.optimisers import LeastSquares, Outcome, check_search
from hhjax.estimation.targets import Matrix, as_targets, data_covariance, weight_matrix
from hhjax.estimation.units import minimise_in, natural_units
from hhjax.estimation.valleys import search, settle
from hhjax.numerics.tracing import is_traced
from hhjax.progress import progress_bar
from hhjax.smoothing import Smoothing, as_record, as_smoothing
from hhjax.solver import Summary

_COARSE_HOUSEHOLDS = 10_000
_START_SPREAD = 0.2


@dataclass
class _Run:
    """One calibration: what its stages share, and its history."""

    free: Free
    targets: np.ndarray
    root: Matrix
    """A square root of the weights."""
    simulators: dict[str, Simulator]
    derivatives: str
    """Which simulator gives the search its derivatives."""
    journal: Journal
    bar: Any
    history: list[dict[str, Any]]
    solved: set[str] = field(default_factory=set)
    """The stages in which some point could be solved."""

    def vector(self, point: Vector) -> Vector:
        return np.clip(point * self.free.scale, self.free.lower, self.free.upper)

    def simulate(self, stage: str, point: Vector) -> np.ndarray:
        return self.simulators[stage].moments(self.vector(point))

    def moments(self, stage: str, point: Vector) -> np.ndarray:
        def compute() -> np.ndarray:
            try:
                return self.simulate(stage, point)
            except (NumericalError, InputError) as error:
                # Until some point is solved this is the user's to hear; later it is a failed trial.
                if stage in self.solved:
                    return np.full(len(self.targets), np.nan)
                if isinstance(error, NumericalError) and "coarse" in self.simulators:
                    raise NumericalError(f"{error} {self._whereabouts(stage, point)}") from None
                raise

        found = self.journal.recall(f"{stage} moments", point, compute)
        if np.isfinite(found).all():
            self.solved.add(stage)
        return found

    def _whereabouts(self, stage: str, point: Vector) -> str:
        """For a failure on grids, or at parameters, that the user did not choose."""
        if stage == "coarse":
            households = self.simulators[stage].n
            return f"That was on the coarse grids with {households:,} households, which coarse=False skips."
        found = ", ".join(f"{k}={x:.7g}" for k, x in zip(self.free.labels, self.vector(point), strict=True))
        return f"That was on the model's own grids, at the best point of the coarse ones: {found}."

    def differentiate(self, point: Vector) -> np.ndarray:
        return self.simulators[self.derivatives].jacobian(self.vector(point))

    def jacobian(self, point: Vector) -> np.ndarray:
        return self.journal.recall("jacobian", point, partial(self.differentiate, point))

    def final_jacobian(self, point: Vector) -> np.ndarray:
        """On the model's own grids, for inference.

        The coarse grids' error gives a slope to combinations of parameters that have
        next to none, which would make their standard errors several times too small.
        """
        if self.derivatives == "final":
            return self.jacobian(point)
        self.bar.set_postfix_str("derivatives on the final grids")
        own = replace(self.simulators["final"], n=self.simulators[self.derivatives].n)
        return self.journal.recall("final jacobian", point, lambda: own.jacobian(self.vector(point)))

    def first_solvable(self, starts: list[Vector]) -> Vector:
        """If there is none, the first failure is raised."""
        failures = []
        for start in starts:
            try:
                if np.isfinite(self.moments(self.derivatives, start)).all():
                    return start
            except (NumericalError, InputError) as error:
                failures.append(error)
        if failures:
            raise failures[0]
        return starts[0]

    def units(self, start: Vector) -> Vector:
        """From the Jacobian with which the search begins."""
        stage = self.derivatives
        sizes = np.maximum(np.abs(self.moments(stage, start)), np.abs(self.targets)) * self.root.any(axis=0)
        moments, slopes = partial(self.moments, stage), self.jacobian(start) * self.free.scale
        return natural_units(self.problem(stage, 0), start, moments, slopes, sizes)

    def problem(self, stage: str, start: int) -> LeastSquares:
        residuals = lambda point: self.root @ (self.moments(stage, point) - self.targets)
        slopes, scale = self.simulators[self.derivatives], self.free.scale

        def gradient(point: Vector) -> Vector:
            compute = lambda: slopes.gradient(self.vector(point), 2 * self.root.T @ residuals(point)) * scale
            return self.journal.recall(f"{stage} gradient", point, compute)

        def report(point: Vector, objective: float, accepted: bool) -> None:
            row = {"stage": stage, "start": start, "objective": objective, "accepted": accepted}
            self.history.append(row | dict(zip(self.free.labels, self.vector(point), strict=True)))
            if accepted:
                self.bar.set_postfix_str(f"{stage} grids, objective {objective:.5g}", refresh=False)
            self.bar.update()

        jacobian = lambda point: self.root @ self.jacobian(point) * scale
        return LeastSquares(
            residuals, jacobian, gradient, self.free.lower / scale, self.free.upper / scale, report
        )


def _coarser(simulator: Simulator, coarse: bool | Mapping[str, Any]) -> Simulator | None:
    """The simulator on coarse grids, if there are any."""
    model = simulator.model
    if isinstance(coarse, Mapping):
        grids = dict(coarse)
    else:
        size = lambda grid: len(grid) if isinstance(grid, tuple) else grid or 0
        grids = {
            k: count for k, count in model.coarse_grids.items() if coarse and count < size(model.grids[k])
        }
    if not grids:
        return None
    n = (
        simulator.n
        if simulator.initial is not None
        else min(simulator.n or _COARSE_HOUSEHOLDS, _COARSE_HOUSEHOLDS)
    )
    return replace(simulator, model=model.with_grids(**grids), n=n)


def starting_points(
    model: Model, free: Free, starts: int | Sequence[Mapping[str, Any]], seed: int
) -> list[Vector]:
    own = free.flatten(model.parameters)
    if not isinstance(starts, Sequence | Mapping | pd.DataFrame):
        moves = np.random.default_rng(seed).uniform(-1, 1, (check_count("starts", starts) - 1, len(own)))
        return [own, *np.clip(own + _START_SPREAD * free.scale * moves, free.lower, free.upper)]
    if not len(starts) or not all(isinstance(start, Mapping | pd.Series) for start in starts):
        raise InputError("starts must be a count, or a list of mappings from free parameter to value.")
    return [free.check_inside(free.changed(own, dict(start), "A start", "in starts")) for start in starts]


def shared_search(settings: Mapping[str, Any], max_steps: int, tolerance: float) -> dict[str, Any]:
    """What processes that compute their trials together need alike, to propose the same ones."""
    # Fingerprints may hold a process's own number or path, and allow for no rounding.
    plain = {name: x for name, x in settings.items() if name not in ("summary", "initial", "optimiser")}
    order = {"the targets' names": [*settings.get("targets", ())]}
    return plain | order | {"max_steps": max_steps, "tolerance": tolerance}


@naming_lost_processes()
def calibrate(
    model: Model,
    targets: Any,
    free: Sequence[str],
    *,
    weights: Any = None,
    covariance: Any = None,
    n: int | None = None,
    seed: int = 0,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    optimiser: Any = None,
    starts: int | Sequence[Mapping[str, Any]] = 1,
    coarse: bool | Mapping[str, Any] = True,
    summary: Summary | None = None,
    initial: Any = None,
    smoothing: Smoothing | bool = True,
    max_steps: int = 100,
    tolerance: float = 1e-4,
    checkpoint: str | Path | None = None,
    progress: bool = True,
) -> Fit:
    """Minimise the weighted squared gaps between the model's moments and the targets.

    Every step is judged by the exact model under common random numbers; smoothing only
    enters the derivatives that propose it. A trial that cannot be solved shrinks the step.

    Args:
        model: Holds the starting values, and the parameters that stay fixed.
        targets: A mapping, a Series, a frame as from `read_targets`, or a file for it.
        free: The names of the parameters to choose. For one that varies by age, "beta" frees
            every period's value and "beta[0]" the first alone. `bounds` and `starts` take both.
        weights: "identity"; "diagonal" or "optimal", which invert the variances or the
            covariance; or your own, by moment or as a matrix. By default the targets'
            `weight` column, or else the identity.
        covariance: Of the targets, as from `bootstrap`. By default from their `se` column.
        n: The number of households, as in `simulate`.
        seed: For the simulation and for random starts.
        bounds: (lower, upper) by parameter, on top of the model's own. None is no bound.
        optimiser: An optax optimiser, in place of Levenberg-Marquardt. It sees each
            parameter divided by its size: its starting value, or 0.1 near zero, unless
            the moments show a very different one.
        starts: How many starts, the further ones within about 20% of that size from the
            first; or their values.
        coarse: Grids on which to try all starts first and take the search's derivatives,
            with at most 10,000 households. True takes the model's `coarse_grids`.
        summary: The moments, as in `moments`.
        initial: States for period 0, as in `simulate`.
        smoothing: As in `moments`.
        max_steps: The most trials for each start on each set of grids.
        tolerance: The smallest step worth taking, relative to the parameters.
        checkpoint: A file that is updated after every evaluation. If it exists, the run
            resumes from it and ends where it would have without the break. One from other
            settings, or from a model or summary that gave other moments, is refused.
        progress: Show a bar on standard error.

    Warns:
        CalibrationWarning: If it did not converge, a parameter is not identified or a
            moment does not move.
    """
    solver = solver_of(model)
    if is_traced(model):
        raise InputError("calibrate cannot run under jit, vmap or grad; hhjax.moments can.")
    check_search(optimiser, tolerance)
    table, chosen = as_targets(targets), free_parameters(model, free, bounds)
    data, degrees = data_covariance(table, covariance), degrees_of(covariance)
    weighting, max_steps = weight_matrix(table, weights, data), check_count("max_steps", max_steps, 0)
    n, seed = solver.population(model, n, initial).size, check_count("seed", seed, 0)
    check_targets_exist(model, table.index, n, initial, summary)
    # A copy, as the fit simulates from it again, however the user's frame has changed by then.
    kept = None if initial is None else {name: np.array(x) for name, x in dict(initial).items()}
    fine = Simulator(model, chosen, tuple(table.index), n, seed, summary, kept, as_smoothing(smoothing))
    rough = _coarser(fine, coarse)
    simulators = {"final": fine} if rough is None else {"coarse": rough, "final": fine}
    points = [vector / chosen.scale for vector in starting_points(model, chosen, starts, seed)]
    settings = {
        **{"model": type(model).__name__, **{f"parameter {k}": x for k, x in model.parameters.items()}},
        **{
            "grids": model.grids,
            "coarse": rough and rough.model.grids,
            "n": n,
            "seed": seed,
            "starts": points,
        },
        **{"targets": table["value"].to_dict(), "weights": weighting, "free": chosen.labels},
        **{"bounds": [chosen.lower, chosen.upper], "smoothing": [*as_record(fine.smoothing).values()]},
        **{
            "summary": fingerprint(summary),
            "initial": fingerprint(initial),
            "optimiser": fingerprint(optimiser),
        },
        "precision": jnp.result_type(float).name,
    }
    together = any(simulator.needs_all_processes for simulator in simulators.values())
    shared = shared_search(settings, max_steps, tolerance) if together else None
    journal = Journal(checkpoint, settings, partial(code_behind, fine), shared)

    with progress_bar(progress, "Calibrating", None, " trials") as bar:
        run = _Run(
            chosen,
            table["value"].to_numpy(),
            _root(weighting),
            simulators,
            next(iter(simulators)),
            journal,
            bar,
            [],
        )
        trials = {f"{stage} moments": partial(run.simulate, stage) for stage in simulators}
        if journal.verify(trials, fine.names):
            journal.verify_derivatives("jacobian", run.differentiate, trials.keys())
        first = run.first_solvable(points)
        units = run.units(first) if max_steps else np.ones_like(chosen.scale)
        sized = replace(chosen, scale=chosen.scale * units)
        outcomes = {k: x / chosen.scale for k, x in enumerate(starting_points(model, sized, starts, seed))}
        method: Any = None if optimiser is None else partial(descend, optimiser)
        for stage in simulators:
            minimise = partial(minimise_in, units, method or partial(search, polish=stage == "final"))
            if stage == run.derivatives:
                minimise = partial(leaving_bounds, minimise)
            results = {
                k: _minimise(minimise, run.problem(stage, k), point, max_steps, tolerance)
                for k, point in outcomes.items()
            }
            winner = min(results, key=lambda k: results[k].objective)
            best, outcomes = results[winner], {winner: results[winner].point}
            method = partial(settle, hoped_for=best.objective) if best.rough else method
        moments, jacobian = run.moments("final", best.point), run.final_jacobian(best.point)

    fit = Fit(
        model=fine.model_at(run.vector(best.point)),
        parameters=pd.Series(run.vector(best.point), chosen.labels, name="estimate"),
        moments=pd.Series(moments, table.index, name="model"),
        targets=table["value"].rename("target"),
        weights=pd.DataFrame(weighting, table.index, table.index),
        objective=best.objective,
        converged=best.converged,
        reason=best.reason,
        history=pd.DataFrame(run.history),
        jacobian=pd.DataFrame(jacobian, table.index, chosen.labels),
        _covariance=data,
        _covariance_degrees=degrees,
        _simulator=simulators[run.derivatives],
        _households=n,
        _on_bounds=sized.on_bounds(run.vector(best.point)),
    )
    for complaint in [f"The calibration did not converge: {best.reason}."] * (
        not best.converged
    ) + weaknesses(fit.jacobian, weighting):
        warnings.warn(complaint, CalibrationWarning, stacklevel=3)  # past the decorator
    return fit


def _root(weights: Matrix) -> Matrix:
    """R with R'R = weights, found on the correlation scale so that no moment's units matter."""
    scale = np.sqrt(np.diag(weights))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(weights / safe / safe[:, None])
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scale


def _minimise(
    minimise: Callable[..., Outcome], problem: LeastSquares, start: Vector, max_steps: int, tolerance: float
) -> Outcome:
    if not np.isfinite(problem.residuals(start)).all():
        problem.report(start, np.nan, False)
        return Outcome(start, np.inf, False, "the model cannot be solved at the start")
    return minimise(problem, start, max_steps, tolerance)
