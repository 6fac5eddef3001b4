"""Every notebook, example and Python block of the manual runs, and the reference is whole."""

import importlib
import inspect
import json
import re
from pathlib import Path

import pytest

import hhjax

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# Each compiles large programs that no other test shares.
SLOW = {"README.md", "divorce_law.py", "retirement.py"}


def text_of(path):
    return path.read_text(encoding="utf-8")


def blocks_of(page):
    return re.findall(r"^```python\n(.*?)^```", text_of(page), re.MULTILINE | re.DOTALL)


def each(paths):
    marks = lambda path: [pytest.mark.slow] if path.name in SLOW else []
    return pytest.mark.parametrize("path", [pytest.param(x, id=x.name, marks=marks(x)) for x in paths])


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(path, pieces):
    """In this process and not in a kernel, so that no program is compiled twice."""
    namespace = {"__name__": "__main__"}
    for number, source in enumerate(pieces, 1):
        exec(compile(source, f"{path.name}, piece {number}", "exec"), namespace)


@each(sorted(ROOT.glob("notebooks/*.ipynb")))
def test_a_notebook_is_saved_with_its_output_and_runs(path, empty_folder):
    cells = [cell for cell in json.loads(text_of(path))["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    kinds = {output["output_type"] for cell in cells for output in cell["outputs"]}
    assert kinds and "error" not in kinds
    run(path, ["".join(cell["source"]) for cell in cells])


@each(sorted(ROOT.glob("examples/*.py")))
def test_an_example_runs_and_prints_no_nan(path, empty_folder, capsys):
    getattr(importlib.import_module(path.stem), "main", lambda: None)()
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b|Not converged", printed, re.IGNORECASE)


@each(filter(blocks_of, PAGES))
def test_the_code_of_a_page_runs(path, empty_folder):
    run(path, blocks_of(path))


def test_every_link_to_a_file_leads_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#\s]+)", text_of(page)):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_reference_names_every_public_name():
    modules = [hhjax, *(getattr(hhjax, name) for name in hhjax._MODULES)]
    modules += [x for x in vars(hhjax.models).values() if inspect.ismodule(x) and hasattr(x, "__all__")]
    named = set(re.findall(r"`(?:\w+\.)*(\w+)", text_of(ROOT / "docs/api.md")))
    assert {name for module in modules for name in module.__all__} - named == set()
