import csv
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import hhjax
from hhjax.models import BufferStock

STORED = Path(__file__).parent / "stored"
LABELS = ["=1+1", "-x", "@y", "<b>R&D</b> 5% $a_b$ {\\x}", "[løn]", "#N/A"]


@pytest.fixture(scope="module")
def fit():
    values = pd.Series([42716.25, 0.5, -1.23456e-7, 1674.4, 12.3456, 0.0], LABELS)
    return replace(hhjax.load(STORED / "fit-1.hhjax"), moments=values, targets=2 * values)


@pytest.fixture(scope="module")
def panel():
    return hhjax.load(STORED / "panel-1.hhjax")


def test_summaries_are_short_and_say_what_matters(fit, panel):
    model = BufferStock(T=40, beta=np.linspace(0.9, 0.99, 40)).with_grids(M=[0.0, 1.0, 2.0, 3.0])
    assert "beta=[0.9,0.902308,...,0.99]" in repr(model) and "M=4" in repr(model)
    assert "3 households over 6 periods" in repr(panel) and "42,716" in repr(fit)
    for thing in (model, panel, fit):
        lines = repr(thing).splitlines()
        assert len(lines) < 15 and max(map(len, lines)) <= 110
        assert lines[0] in thing._repr_html_()


def test_summaries_work_while_tracing(panel):
    seen = []
    jax.eval_shape(lambda panel: seen.extend([repr(panel), repr(panel.model)]), panel)
    assert "3 households" in seen[0] and "T=6" in seen[1]


def test_labels_stay_text_in_html(fit):
    class Labelled(BufferStock):
        label: str = "<i>"

    assert "&lt;b&gt;R&amp;D&lt;/b&gt;" in fit._repr_html_() and "<b>R" not in fit._repr_html_()
    assert "&lt;i&gt;" in Labelled()._repr_html_()


def test_latex(fit):
    lines = fit.to_latex("moments", symbols={"@y": r"$\beta$"}).splitlines()
    assert lines[:4] == [
        r"\begin{tabular}{lrrr}",
        r"\toprule",
        r"Moment & Model & Target & Gap \\",
        r"\midrule",
    ]
    assert [line.split(" & ")[:2] for line in lines[4:-2]] == [
        ["=1+1", "$42{,}716$"],
        ["-x", "$0.5000$"],
        [r"$\beta$", r"$-1.235 \times 10^{-7}$"],
        [
            r"\textless{}b\textgreater{}R\&D\textless{}/b\textgreater{} 5\% \$a\_b\$ \{\textbackslash{}x\}",
            "$1{,}674$",
        ],
        ["{[}løn{]}", "$12.35$"],
        [r"\#N/A", "$0.000$"],
    ]


def test_a_fits_table_takes_its_own_inference():
    fit = hhjax.load(STORED / "fit-1.hhjax")
    inference = fit.inference(replications=0)
    assert "Parameter & Estimate & Std. error & Lower & Upper" in fit.to_latex(inference=inference)
    with pytest.raises(hhjax.InputError, match="this fit's"):
        replace(fit, parameters=fit.parameters + 1).to_frame(inference=inference)


def test_labels_stay_text_in_spreadsheets(fit, tmp_path):
    for name in ("t.csv", "t.xlsx"):
        hhjax.write_table(tmp_path / name, fit.to_frame("moments"))
        assert hhjax.read_table(tmp_path / name).moment.tolist() == LABELS
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        assert [row[0] for row in csv.reader(file)][:4] == ["moment", "'=1+1", "'-x", "'@y"]
    cells = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(label, "s") for label in LABELS]


@pytest.mark.parametrize(
    ("ending", "read"),
    [("csv", pd.read_csv), ("parquet", pd.read_parquet), ("dta", pd.read_stata), ("xlsx", pd.read_excel)],
)
def test_a_panel_goes_to_other_programs(panel, tmp_path, ending, read):
    hhjax.write_table(tmp_path / f"panel.{ending}", panel)
    assert_frame_equal(read(tmp_path / f"panel.{ending}"), panel.to_frame(), check_dtype=False, rtol=1e-14)


def test_a_table_that_cannot_be_written_leaves_no_file(tmp_path):
    for name, table, message in (
        ("t.xls", pd.Series([1]), "Did you mean '.xlsx'"),
        ("t.dta", pd.Series([np.inf], name="x"), "Cannot write"),
        ("t.xlsx", pd.Series(np.zeros(2**20)), "1,048,575 rows"),
    ):
        with pytest.raises(hhjax.InputError, match=message):
            hhjax.write_table(tmp_path / name, table)
    assert not list(tmp_path.iterdir())
