"""The tables and figures of Hallengreen, Jørgensen and Olesen (2024, 2026), from real runs.

Usage: python benchmarks/papers.py [PART ...]

It prints each table in Markdown and writes the figures to docs/figures. docs/papers.md discusses them.
"""

import sys
from pathlib import Path

import papers_small
import papers_us
from measure import yard

import hhjax

PARTS = {
    "table1": papers_small.table_1,
    "tables2-3": papers_small.tables_2_and_3,
    "figures1-2": papers_us.figures_1_and_2,
    "table4": papers_us.table_4,
    "table8": papers_us.table_8_and_figures_3_and_4,
}
FIGURES = Path(__file__).parent.parent / "docs" / "figures"


def show(table):
    cell = lambda x: f"{x:.3g}" if isinstance(x, float) else str(x)
    rows = [["", *table.columns], ["---"] * (1 + len(table.columns)), *table.itertuples()]
    print("\n".join(f"| {' | '.join(map(cell, row))} |" for row in rows), end="\n\n", flush=True)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"Unknown part {', '.join(unknown)}: choose from {', '.join(PARTS)}.")
    hhjax.setup(precision=64, cores=2)
    FIGURES.mkdir(exist_ok=True)
    print(f"One yard is {yard():.2f} s.\n")
    for part in sys.argv[1:] or PARTS:
        for title, result in PARTS[part]():
            if hasattr(result, "savefig"):
                result.savefig(FIGURES / f"{title}.png", dpi=80)
            else:
                print(title, end="\n\n")
                show(result)
