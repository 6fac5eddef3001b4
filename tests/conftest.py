import jax
import pytest

import hhjax

# Two devices, so that every model with types also tests the split among them.
hhjax.setup(precision=64, cores=2)


@pytest.fixture(autouse=True, scope="module")
def compiler_effort(request):
    """Tiny models spend their time compiling. A module that runs large ones sets OPTIMISE = True."""
    jax.config.update("jax_disable_most_optimizations", not getattr(request.module, "OPTIMISE", False))
