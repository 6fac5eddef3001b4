import gc
import os

import jax
import pytest

import hhjax

QUICK_COMPILING = (
    # XLA's older code generator takes half as long over the thousands of small kernels here.
    "--xla_cpu_use_fusion_emitters=false",
    # The workers fill every core, so splitting a program to compile it in parallel only adds work.
    "--xla_cpu_parallel_codegen_split_count=1",
)
os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *QUICK_COMPILING])
# Tracing makes millions of objects that live on, and collecting among them took a third of its time.
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
# Two devices, so that every model with types also tests the split among them.
hhjax.setup(precision=64, cores=2)

# These files start first, so that neither worker ends alone with one of them.
LONGEST = ("derivatives", "workbench", "command_line", "calibration", "remarriage", "units", "twins")


def pytest_collection_modifyitems(items):
    places = {f"test_{name}.py": place for place, name in enumerate(LONGEST)}
    items.sort(key=lambda item: places.get(item.path.name, len(places)))


@pytest.fixture(autouse=True, scope="module")
def compiler_effort(request):
    """Tiny models spend their time compiling. A module that runs large ones sets OPTIMISE = True."""
    jax.config.update("jax_disable_most_optimizations", not getattr(request.module, "OPTIMISE", False))


def pytest_sessionfinish():
    """Else pytest's last collections, among all that tracing left, run until xdist interrupts the worker."""
    gc.freeze()
