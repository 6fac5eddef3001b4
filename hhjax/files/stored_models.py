"""A model as plain data, and back. The file names a class, and never causes an import."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from hhjax import models
from hhjax.declaration.model import Model
from hhjax.errors import InputError
from hhjax.files.archive import Record


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("hhjax.")


def model_record(model: Model) -> Record:
    """It has every grid, and not just the chosen ones, as a later release may have other defaults."""
    cls = type(model)
    return {
        "class": cls.__name__,
        "module": "hhjax.models" if is_built_in(cls) else cls.__module__,
        "parameters": {name: np.asarray(x).tolist() for name, x in model.parameters.items()},
        "grids": model.grids,
        "chosen_grids": [name for name, _ in model._grids],
    }


def _subclasses(cls: type[Model]) -> Iterator[type[Model]]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def _find_class(name: str, module: str) -> type[Model]:
    if module == "hhjax.models":
        if name not in models.__all__:
            raise InputError(f"This release of hhjax has no model {name}. Upgrade hhjax.")
        return getattr(models, name)
    by_module = {
        cls.__module__: cls for cls in _subclasses(Model) if cls.__name__ == name and not is_built_in(cls)
    }
    if module not in by_module and len(by_module) != 1:
        found = f"is defined in {' and '.join(by_module)}" if by_module else "is not defined"
        raise InputError(
            f"The file holds the model {name} from {module}, which {found} here. Loading runs no code: "
            f"import or define the class first, or pass it with model={name}."
        )
    latest = by_module.get(module) or next(iter(by_module.values()))
    # Running a notebook's cell again leaves the earlier classes alive. The module knows the current one.
    current = getattr(sys.modules.get(latest.__module__), "__dict__", {}).get(name)
    return current if any(current is cls for cls in _subclasses(Model)) else latest  # type: ignore[return-value]


def restore_model(record: Record, given: Any) -> Model:
    """Parameters and grids that the class has gained since take their defaults."""
    if given is not None and not (isinstance(given, type) and issubclass(given, Model)):
        raise InputError(f"model must be a subclass of hhjax.Model, not {type(given).__name__}.")
    model = (given or _find_class(record["class"], record["module"]))(**record["parameters"])
    grids = {
        name: grid
        for name, grid in record["grids"].items()
        if name in record["chosen_grids"] or grid != model.grids.get(name, grid)
    }
    return model.with_grids(**grids) if grids else model
