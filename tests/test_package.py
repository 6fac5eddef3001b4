import ast
import subprocess
import sys
from pathlib import Path

import hhjax

# Imports are lazy, so any public name may be the first, and none may rely on another's imports.
EACH_NAME_FIRST = """
import sys
import hhjax.cli
assert not {"jax", "numpy", "pandas"} & sys.modules.keys()
for name in {home: name for name, home in hhjax._HOMES.items()}.values():
    for module in [module for module in sys.modules if module.startswith("hhjax")]:
        del sys.modules[module]
    getattr(__import__("hhjax"), name)
import hhjax.within_period
assert callable(hhjax.within_period)
"""


def test_the_command_line_starts_without_jax_and_any_name_can_come_first():
    done = subprocess.run([sys.executable, "-c", EACH_NAME_FIRST], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_type_checkers_see_every_public_name():
    source = ast.parse(Path(hhjax.__file__).read_text())
    imports = next(node for node in source.body if isinstance(node, ast.If)).body
    declared = {alias.asname: node.module for node in imports for alias in node.names}
    homes = {name: f"hhjax.{home}" for name, home in hhjax._HOMES.items()}
    assert declared == dict.fromkeys(hhjax._MODULES, "hhjax") | homes
    assert set(hhjax.__all__) <= set(dir(hhjax)) and not hasattr(hhjax, "solver_of_nothing")
