"""The result of a calibration or of maximum likelihood."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from hhjax.declaration.model import Model
from hhjax.display import fit_card
from hhjax.errors import CalibrationWarning, InputError, check_count, unknown
from hhjax.estimation.inference import Inference, degrees_of, identification, sandwich, sensitivity
from hhjax.estimation.objective import Simulator
from hhjax.estimation.targets import Matrix, as_matrix
from hhjax.files.export import latex_table
from hhjax.numerics.precision import precision


@dataclass(frozen=True, eq=False)
class Fit:
    """What `calibrate` or `maximise_likelihood` found.

    For a likelihood the moments are the mean scores, one for each free parameter, their
    targets are zero, and the objective is minus the log-likelihood.

    Attributes:
        model: The model at the estimates.
        parameters: The estimates by name.
        moments: The exact model's moments there.
        targets: What they aim at.
        weights: The weighting matrix.
        objective: The exact model's weighted sum of squared gaps.
        converged: Whether it stopped at a local minimum.
        reason: Why it stopped.
        history: Every trial: its stage, start, objective, acceptance and parameters.
        jacobian: The derivatives of the moments at the estimates, on the model's own grids.
        log_likelihood: At the estimates. None for a calibration.
        mixture_only: How many observed choices the model rules out there, so that they rest
            on the likelihood's logit mixture alone. None for a calibration.
    """

    model: Model
    parameters: pd.Series
    moments: pd.Series
    targets: pd.Series
    weights: pd.DataFrame
    objective: float
    converged: bool
    reason: str
    history: pd.DataFrame
    jacobian: pd.DataFrame
    _covariance: Matrix | None
    _simulator: Simulator | None
    """None where `_covariance` already holds the simulation noise, as that of scores does."""
    _households: int
    log_likelihood: float | None = None
    mixture_only: int | None = None
    _seed: int | None = None
    """Where there is no `_simulator` to hold it."""
    _precision: int = field(default_factory=precision)
    _on_bounds: tuple[str, ...] = ()
    _covariance_degrees: float = np.inf

    @property
    def seed(self) -> int | None:
        """The seed of the simulation."""
        return self._seed if self._simulator is None else self._simulator.seed

    def to_frame(self, table: str = "parameters", *, inference: Inference | None = None) -> pd.DataFrame:
        """The estimates, or the moments beside their targets.

        Args:
            table: "parameters", or "moments" for the columns `model`, `target` and `gap`.
            inference: From `Fit.inference`, to give the estimates errors and intervals.
        """
        if table == "moments":
            columns = {"model": self.moments, "target": self.targets, "gap": self.moments - self.targets}
            return pd.DataFrame(columns).rename_axis("moment")
        if table != "parameters":
            raise unknown("table", table, ("parameters", "moments"))
        if inference is None:
            return self.parameters.to_frame("estimate").rename_axis("parameter")
        if not isinstance(inference, Inference) or not inference.table["estimate"].equals(self.parameters):
            raise InputError("inference must be the result of this fit's inference().")
        return inference.table.rename_axis("parameter")

    def to_latex(
        self,
        table: str = "parameters",
        *,
        inference: Inference | None = None,
        digits: int = 4,
        symbols: Mapping[str, str] | None = None,
    ) -> str:
        """A table of `to_frame` as a LaTeX tabular, for the booktabs package.

        Args:
            table: As in `to_frame`.
            inference: As in `to_frame`.
            digits: Significant digits. A whole part is never rounded.
            symbols: LaTeX to show for some names, such as {"beta": r"$\\beta$"}. All other
                names are escaped.
        """
        frame = self.to_frame(table, inference=inference).rename(columns={"se": "std. error"})
        return latex_table(frame, check_count("digits", digits), symbols or {})

    def sensitivity(self) -> pd.DataFrame:
        """How far each estimate would move per unit of each target."""
        return sensitivity(self.jacobian, self.weights.to_numpy())

    def inference(self, covariance: Any = None, *, level: float = 0.95, replications: int = 30) -> Inference:
        """Sandwich standard errors, intervals and the J test, with simulation noise allowed for.

        Args:
            covariance: Of the targets. By default the one that `calibrate` had.
            level: Of the intervals.
            replications: How many other seeds measure the simulation noise, on the coarse
                grids if any. 0 leaves it out.

        Raises:
            InputError: Naming any unidentified parameter, or constant or duplicate moment.
        """
        data, degrees = self._covariance, self._covariance_degrees
        if covariance is not None:
            data = as_matrix("covariance", covariance, list(self.targets.index))
            degrees = degrees_of(covariance)
        if data is None:
            raise InputError(
                "Standard errors need the targets' covariance: pass it, as from hhjax.bootstrap, "
                "or give the targets a column 'se'."
            )
        if isinstance(level, str | None) or not 0 < level < 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        self.sensitivity()
        runs = (
            None
            if replications == 0 or self._simulator is None or self._simulator.is_exact
            else self._other_runs(self._simulator, check_count("replications", replications, 2))
        )
        gaps, weights = (self.moments - self.targets).to_numpy(), self.weights.to_numpy()
        return sandwich(self.parameters, gaps, self.jacobian, weights, data, level, runs, degrees)

    def _other_runs(self, simulator: Simulator, replications: int) -> Float[np.ndarray, "runs moments"]:
        """The moments under other seeds, scaled so that their squares sum to the fit's simulation noise."""
        vector = self.parameters.to_numpy()
        self._warn_if_edited(simulator)
        draws = np.array([simulator.redrawn(1 + k).moments(vector) for k in range(replications)])
        draws -= draws[0].copy()  # so that a constant moment is exactly zero
        share = (simulator.n or self._households) / self._households
        return (draws - draws.mean(axis=0)) * np.sqrt(share / (replications - 1))

    def _warn_if_edited(self, simulator: Simulator) -> None:
        """Coarse grids or another precision give other moments anyway, so there it cannot tell."""
        own = (self.model.grids, self._households, self._precision)
        if (simulator.model.grids, simulator.n, precision()) != own:
            return
        found, held = simulator.moments(self.parameters.to_numpy()), self.moments.to_numpy()
        for k in np.flatnonzero(~np.isclose(found, held, rtol=0.01, atol=1e-9))[:1]:
            warnings.warn(
                f"The moment {self.moments.index[k]} was {held[k]:.5g} in this fit and now comes out as "
                f"{found[k]:.5g}, so its simulation noise may be wrong. Restore the model and summary of the "
                "fit, or calibrate again.",
                CalibrationWarning,
                stacklevel=4,
            )

    def _caveats(self) -> dict[str, str]:
        held = f"{', '.join(self._on_bounds)} (standard errors and intervals do not allow for that)"
        facts = identification(self.parameters, self.targets, self.jacobian, self.weights.to_numpy())
        return {"on a bound": held, **facts} if self._on_bounds else facts

    def __repr__(self) -> str:
        return fit_card(self).text()

    def _repr_html_(self) -> str:
        return fit_card(self).html()
