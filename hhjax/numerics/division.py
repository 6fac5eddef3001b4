"""Division by a number in the user's units, which may be of any size."""

import jax
from jaxtyping import Array, Float

Values = Float[Array, "*points"]


@jax.custom_jvp
def quotient(above: Values, below: Values) -> Values:
    """`above / below`.

    JAX's own derivative squares `below`. In float32 it thus silently drops a term above 1e19, and is
    not finite below 1e-19.
    """
    return above / below


@quotient.defjvp
def _quotient_jvp(primals: tuple[Values, Values], tangents: tuple[Values, Values]) -> tuple[Values, Values]:
    ratio = quotient(*primals)
    return ratio, (tangents[0] - ratio * tangents[1]) / primals[1]
