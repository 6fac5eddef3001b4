"""Ways to solve the saving problem."""

from dataclasses import dataclass

from hhjax.errors import InputError


@dataclass(frozen=True)
class Method:
    name: str = "iegm"


def as_method(method: Method | str) -> Method:
    if not isinstance(method, Method | str):
        raise InputError(f"method must be a name such as 'iegm', or a hhjax.Method, not {method!r}.")
    return Method(method) if isinstance(method, str) else method
