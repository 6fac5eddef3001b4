"""Checkpoints: a record of every costly evaluation.

The optimisers are deterministic. So a run resumes by starting over and reading each result
from the record until it runs out, which works for any optimiser and ends where an unbroken
run would have.
"""

import json
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hhjax.agreement import by_first_process, check_same
from hhjax.cluster import is_first_process
from hhjax.errors import CalibrationWarning, InputError, NumericalError
from hhjax.estimation.free import WIDEST_GAP
from hhjax.files.disk import as_path, replacing
from hhjax.numerics.precision import precision
from hhjax.stamp import digest, package_stamp

_FORMAT, _VERSION = "hhjax calibration checkpoint", 1
# By precision, the relative gap that counts as another result. Other processor instructions
# move TimeAllocation's moments by about 1e-13 in 64 bits, and up to 5e-4 in 32.
_BEYOND_ROUNDING = {64: 1e-6, 32: 5e-3}


class Journal:
    """Remembers evaluations, and keeps them in a JSON file if given a path."""

    def __init__(
        self,
        path: str | Path | None,
        settings: Mapping[str, Any],
        users_code: Callable[[], str | None],
        shared: Mapping[str, Any] | None = None,
    ) -> None:
        """`users_code` gives a text that changes with the code behind the evaluations, if it can.

        If the processes of a cluster evaluate together, `shared` is what all of them must have alike.
        """
        self._path = None if path is None else as_path(path)
        self._settings = json.loads(json.dumps(settings, default=lambda x: np.asarray(x).tolist()))
        self._results: dict[str, Any] = {}
        self._unchecked, self._together = shared, shared is not None
        if self._path is None:
            return
        code = users_code()
        self._makers = {
            "software": digest([package_stamp(), jax.__version__]),
            "code": code and digest([code]),
        }
        if self._path.exists():
            self._results, self._stored_makers = self._read(self._path)
        elif not self._together:
            self._write()

    def recall(self, what: str, point: np.ndarray, compute: Callable[[], Any]) -> np.ndarray:
        key = f"{what} at {point.tolist()}"
        if key not in self._results:
            self._meet_the_others()
            self._results[key] = np.asarray(compute(), float).tolist()
            by_first_process(self._write) if self._together else self._write()
        return np.array(self._results[key])

    def _meet_the_others(self) -> None:
        """Before the first evaluation and no sooner, so that one process alone can read a finished run."""
        if self._unchecked is None:
            return
        check_same({**self._unchecked, "the checkpoint": digest([json.dumps(self._results)])})
        self._unchecked = None
        if not self._results:
            by_first_process(self._write)

    def _entries(self, kinds: Collection[str]) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """The kind, point and result of each evaluation of these `kinds`, oldest first."""
        parts = ((*key.split(" at "), held) for key, held in self._results.items())
        return [(what, np.array(json.loads(at)), np.array(held)) for what, at, held in parts if what in kinds]

    def verify(self, evaluators: Mapping[str, Callable[[np.ndarray], Any]], names: Sequence[str]) -> bool:
        """Unless the code is known to be the same, refuse a record whose trials now come out otherwise.

        `evaluators` has a function for each kind of trial, and `names` names the numbers that they return.
        The result says whether the code may have changed and the trials still hold.
        """
        if not self._results or (self._makers["code"] and self._makers == self._stored_makers):
            return False
        trials = [trial for trial in self._entries(evaluators) if np.isfinite(trial[2]).all()]
        if not trials:
            return False
        self._meet_the_others()
        share = _BEYOND_ROUNDING[precision()]
        allowed = share * (np.abs([held for *_, held in trials]).max(axis=0) + share)

        def change_in(pair: list) -> str | None:
            # Rounding can tip one trial over a step of the objective, so its neighbour must differ too.
            for what, point, held in pair:
                try:
                    found = np.asarray(evaluators[what](point), float)
                except NumericalError:
                    found = np.full(len(held), np.nan)
                gaps = np.nan_to_num(np.abs(found - held) / allowed, nan=np.inf)
                if gaps.max() <= 1:
                    return None
            worst = gaps.argmax()
            return f"a trial that gave {held[worst]:.7g} for {names[worst]} now gives {found[worst]:.7g}"

        # An edit may matter only where the search began.
        change = change_in(trials[:-3:-1]) or (change_in(trials[:2]) if len(trials) > 2 else None)
        if change is None:
            return True
        if self._makers["software"] == self._stored_makers["software"]:
            raise InputError(
                f"The checkpoint {self._path} was made with another model, summary or initial states: "
                f"{change}. Restore them, or choose another path."
            )
        # A release may correct a result, and must still open what an earlier one stored.
        warnings.warn(
            f"The checkpoint {self._path} is from another version of hhjax or JAX, and {change}. "
            "The run goes on from the stored trials: choose another path to start afresh.",
            CalibrationWarning,
            stacklevel=2,
        )
        return False

    def verify_derivatives(
        self, kind: str, compute: Callable[[np.ndarray], Any], trials: Collection[str]
    ) -> None:
        """Keep only the `trials` if the last derivative of this `kind` now comes out otherwise.

        An edit can leave every moment as it was, as one from a comparison to `share_below` does.
        """
        for _, point, held in self._entries([kind])[-1:]:
            found = np.asarray(compute(point), float)
            allowed = _BEYOND_ROUNDING[precision()] * np.abs(np.nan_to_num(held)).max(axis=-1, keepdims=True)
            if np.all(np.isclose(found, held, 0, allowed + 1e-12, equal_nan=True)):
                return
            if self._makers["software"] == self._stored_makers["software"]:
                self._results = {k: x for k, x in self._results.items() if k.split(" at ")[0] in trials}
                return
            warnings.warn(
                f"The checkpoint {self._path} is from another version of hhjax or JAX, and its derivatives "
                "now come out otherwise. The run goes on from them: choose another path to start afresh.",
                CalibrationWarning,
                stacklevel=2,
            )

    def _read(self, path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            form, version = stored["format"], int(stored["version"])
            if form == _FORMAT and version <= _VERSION:
                settings, results = dict(stored["settings"]), dict(stored["results"])
        except (OSError, ValueError, KeyError, TypeError):
            form = None
        if form != _FORMAT:
            raise InputError(
                f"{path} is not a whole hhjax checkpoint. It is left as it is: choose another path."
            )
        if version > _VERSION:
            raise InputError(f"{path} is from a newer hhjax (format {version}): upgrade to resume it.")
        differing = {k for k in {*settings, *self._settings} if settings.get(k) != self._settings.get(k)}
        if stored.get("software") != self._makers["software"]:
            if "free" not in differing:
                differing -= self._moved_by_the_gap(settings, differing)
            if self._lacks_twins(settings):
                differing.discard("smoothing")
        # Results are stored by position.
        if "targets" not in differing and [*settings.get("targets", ())] != [
            *self._settings.get("targets", ())
        ]:
            differing.add("the order of the targets")
        if differing:
            raise InputError(
                f"The checkpoint {path} was made with other settings: {', '.join(sorted(differing))}. "
                "Restore them, or choose another path."
            )
        return results, {name: stored.get(name) for name in self._makers}

    def _moved_by_the_gap(self, settings: Mapping[str, Any], differing: set[str]) -> set[str]:
        """Files from other releases may keep the widest gap to an open bound, even for a small parameter."""
        # Random starts are held to the bounds, and are in units of 0.1 or more.
        slack = {"bounds": 2 * WIDEST_GAP, "starts": 20 * WIDEST_GAP}
        pairs = {k: (settings.get(k, ()), self._settings[k]) for k in differing & slack.keys()}
        return {
            k for k, (a, b) in pairs.items() if np.shape(a) == np.shape(b) and np.allclose(a, b, 0, slack[k])
        }

    def _lacks_twins(self, settings: Mapping[str, Any]) -> bool:
        """Files from other releases may leave `twins` out wherever the bandwidth of choices is zero."""
        own = self._settings.get("smoothing", [])
        return own[:1] == [0] and settings.get("smoothing") == own[:3]

    def _write(self) -> None:
        """Replace the file in one step, so that a kill leaves the old one or the new."""
        if self._path is None or not is_first_process():
            return
        stored = {
            "format": _FORMAT,
            "version": _VERSION,
            **self._makers,
            "settings": self._settings,
            "results": self._results,
        }
        with replacing(self._path, "checkpoint") as draft:
            draft.write_text(json.dumps(stored), encoding="utf-8")
