"""A job's output folder: its tables, its figures and the saved result."""

import math
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hhjax
from hhjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_FILES = (
    *("result.json", "result.hhjax", "moments.csv", "moments.tex", "profiles.csv", "profiles.png"),
    *("parameters.csv", "parameters.tex", "history.csv", "fit.png", "history.png"),
)
_PROFILES_ACROSS = 4


@contextmanager
def _draft(folder: Path) -> Iterator[Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".draft-") as draft:
            yield Path(draft)
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"Cannot write to the output folder {folder}: {cause}.") from None


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse, before any work, a folder that cannot be written or that holds results."""
    with _draft(folder):
        taken = [name for name in _FILES if (folder / name).exists()]
    if taken and not overwrite:
        raise InputError(
            f"{folder} already has {', '.join(taken)}. Choose another output, or pass --overwrite."
        )


def check_apart(folder: Path, inputs: Mapping[str, Path | None]) -> None:
    """Refuse a folder whose results would take the place of the job's own files."""
    for label, path in inputs.items():
        if path is not None and path.resolve() in {folder.resolve() / name for name in _FILES}:
            raise InputError(
                f"The results would replace the {label} {path}. Rename it, or choose another output."
            )


def fill_folder(folder: Path, overwrite: bool, summary: str, write: Callable[[Path], None]) -> None:
    """Earlier results go only once all the new ones are written. Other files stay."""
    with _draft(folder) as draft:
        (draft / "result.json").write_text(f"{summary}\n", encoding="utf-8")
        write(draft)
        check_folder(folder, overwrite)  # another job may have ended meanwhile
        for name in _FILES:
            if (draft / name).exists():
                (draft / name).replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)


@contextmanager
def _figure(path: Path, width: float, height: float) -> Iterator["Figure"]:
    from matplotlib.figure import Figure  # without pyplot, which would look for a screen

    figure = Figure(figsize=(width, height), layout="constrained")
    yield figure
    figure.savefig(path, dpi=130)


def _write_tables(folder: Path, name: str, table: "pd.DataFrame", latex: str) -> None:
    hhjax.write_table(folder / f"{name}.csv", table)
    (folder / f"{name}.tex").write_text(latex, encoding="utf-8")


def write_run(panel: Any, moments: "pd.DataFrame", folder: Path) -> None:
    from hhjax.files.export import latex_table
    from hhjax.plots.canvas import finish, label

    hhjax.save(folder / "result.hhjax", panel)
    _write_tables(folder, "moments", moments, latex_table(moments, 4, {}))
    means = panel.to_frame().drop(columns=["household", "t"]).groupby("age").mean()
    hhjax.write_table(folder / "profiles.csv", means)
    across = min(_PROFILES_ACROSS, means.shape[1])
    down = math.ceil(means.shape[1] / across)
    with _figure(folder / "profiles.png", 3.2 * across, 2.4 * down) as figure:
        for k, name in enumerate(means, 1):
            ax = figure.add_subplot(down, across, k)
            ax.plot(means[name])
            finish(ax, label(panel.model, "age"), "mean", label(panel.model, name))


def write_fit(fit: "hhjax.Fit", inference: "hhjax.Inference | None", folder: Path) -> None:
    hhjax.save(folder / "result.hhjax", fit)
    for name in ("parameters", "moments"):
        _write_tables(
            folder, name, fit.to_frame(name, inference=inference), fit.to_latex(name, inference=inference)
        )
    hhjax.write_table(folder / "history.csv", fit.history)
    with _figure(folder / "fit.png", 7.5, min(max(3.6, 1.2 + 0.3 * len(fit.moments)), 60)) as figure:
        hhjax.plots.fit(fit, ax=figure.add_subplot())
    with _figure(folder / "history.png", 6.4, 3.6) as figure:
        hhjax.plots.history(fit, ax=figure.add_subplot())
