"""A solution in a file.

Its arrays are private to the solver, and mean something only to the code that made them. So
they carry a stamp of that code, which nobody has to remember to change. Under any other stamp
the stored model is solved again.
"""

import ast
import dataclasses
import inspect
import textwrap
import warnings
from functools import partial
from typing import Any

import jax

from hhjax.declaration.model import Model, as_arrays
from hhjax.edits import notice_edits
from hhjax.engine.fingerprint import declaration_text
from hhjax.files.archive import Archive, Record
from hhjax.files.stored_models import is_built_in
from hhjax.method import Method
from hhjax.numerics.precision import precision
from hhjax.smoothing import Smoothing, as_record
from hhjax.solution import Solution, solve
from hhjax.stamp import digest, solver_stamp


def _model_stamp(cls: type) -> str | None:
    """Of the methods in a user's class, without comments and `moments`. None if their source is gone."""
    methods = [
        getattr(member, "fget", member)
        for base in cls.__mro__
        if issubclass(base, Model) and not is_built_in(base)
        for name, member in sorted(vars(base).items())
        if name != "moments" and not name.startswith("__")
    ]
    try:
        sources = [inspect.getsource(m) for m in map(inspect.unwrap, methods) if inspect.isfunction(m)]
        return digest([ast.unparse(ast.parse(textwrap.dedent(source))) for source in sources])
    except (OSError, SyntaxError):
        return None


def _declaration_stamp(model: Model) -> dict[str, str]:
    """Of what a user's declaration computes, which the source on disk may not show.

    It is keyed by what else its text depends on, so that a file from another machine is not taken for stale.
    """
    if is_built_in(type(model)) or model._solver is not None:
        return {}
    try:
        text = declaration_text(as_arrays(model))
    except Exception:  # some code cannot be exported
        return {}
    return {f"jax {jax.__version__} on {jax.default_backend()}": digest([text])}


def _named(arrays: Any) -> dict[str, Any]:
    name = partial(jax.tree_util.keystr, simple=True, separator="/")
    return {f"solution/{name(path)}": leaf for path, leaf in jax.tree.leaves_with_path(arrays)}


def solution_parts(solution: Solution) -> tuple[Record, dict[str, Any]]:
    declared = _declaration_stamp(solution.model)
    # After an edit, the arrays need not be those of the code as it is now.
    if notice_edits(type(solution.model)):
        declared = dict.fromkeys(declared, "edited")
    layout = {
        "solver": solver_stamp(),
        "model": _model_stamp(type(solution.model)),
        "declaration": declared,
        "devices": jax.device_count(),
    }
    settings = {"method": dataclasses.asdict(solution._method), "smoothing": as_record(solution._smoothing)}
    return {**settings, "layout": layout}, _named(solution._arrays)


def _why_stale(record: Record, model: Model) -> str | None:
    stamps = {record["layout"]["model"], _model_stamp(type(model))}
    if record["precision"] != precision():
        return (
            f"it is in {record['precision']} bits and JAX is in {precision()} "
            f"(to keep it, first call hhjax.setup(precision={record['precision']}))"
        )
    if record["layout"]["solver"] != solver_stamp():
        return "it is from another version of hhjax's solver"
    stored = record["layout"].get("declaration", {})
    if len(stamps - {None}) > 1 or any(stored.get(k, x) != x for k, x in _declaration_stamp(model).items()):
        return f"the code of {type(model).__name__} has changed"
    return None


def _read_arrays(archive: Archive, template: Any) -> Any | None:
    """The stored arrays in the template's structure, or None if they do not fit it."""
    # The first axis may be padded to a multiple of the devices, and solvers take any such padding.
    first = int(archive.record["layout"]["devices"] != jax.device_count())
    leaves = []
    for name, expected in _named(template).items():
        array = archive.get(name)
        if array is None or (array.shape[first:], array.dtype) != (expected.shape[first:], expected.dtype):
            return None
        leaves.append(jax.device_put(array))
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def restore_solution(archive: Archive, model: Model) -> Solution:
    method, smoothing = Method(**archive.record["method"]), Smoothing(**archive.record["smoothing"])
    solve_as_stored = partial(solve, method=method, smoothing=smoothing)
    reason = _why_stale(archive.record, model)
    if reason is None:
        template = jax.eval_shape(solve_as_stored, model)
        if (arrays := _read_arrays(archive, template._arrays)) is not None:
            return dataclasses.replace(template, model=model, _arrays=arrays, _smoothing=smoothing)
        reason = f"its arrays do not fit {type(model).__name__} as it is now"
    warnings.warn(f"Solving the model in {archive.path} again, as {reason}.", stacklevel=3)
    return solve_as_stored(model)
