"""The command line, for batch jobs."""

import argparse
import json
import sys
import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import hhjax
from hhjax.errors import unknown

if TYPE_CHECKING:
    from hhjax.runfile import Job


def _table(moments: Mapping[str, float], targets: Mapping[str, float]) -> str:
    width = max(map(len, ["moment", *moments]))
    number = lambda x: f"{x:>12,.0f}" if abs(x) >= 1000 else f"{x:>12.4g}"
    rows = [
        f"{k:<{width}}{number(x)}{number(targets[k]) if k in targets else ''}" for k, x in moments.items()
    ]
    return "\n".join([f"{'moment':<{width}}{'model':>12}{'data' if targets else '':>12}".rstrip(), *rows])


def _run(job: "Job") -> tuple[dict[str, Any], str, int]:
    targets = {} if job.targets is None else job.targets["value"].to_dict()
    print(
        f"Compiling, then solving {type(job.model).__name__} and simulating {job.n:,} households.",
        file=sys.stderr,
    )
    found = hhjax.moments(job.model, n=job.n, seed=job.seed, progress=True)
    for name in targets.keys() - found.keys():
        raise unknown("moment", name, found, "among the targets")
    moments = {name: float(found[name]) for name in dict.fromkeys([*targets, *found])}
    return {"moments": moments, "targets": targets}, _table(moments, targets), 0


def _calibrate(job: "Job") -> tuple[dict[str, Any], str, int]:
    if job.targets is None or "free" not in job.calibration:
        raise hhjax.InputError("To calibrate, the run file needs `targets`, and `free` under [calibrate].")
    fit = hhjax.calibrate(job.model, job.targets, n=job.n, seed=job.seed, **job.calibration)
    result = {name: getattr(fit, name).to_dict() for name in ("moments", "targets", "parameters")}
    result |= {name: getattr(fit, name) for name in ("objective", "converged", "reason")}
    return result, repr(fit), 0 if fit.converged else 1


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 0, 1 for a calibration that did not converge, or 2 for an error."""
    parser = argparse.ArgumentParser(
        prog="hhjax", description="Solve, simulate and calibrate household models."
    )
    parser.add_argument("--version", action="version", version=f"hhjax {hhjax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, action, text in (
        ("run", _run, "solve and simulate a model, and print its moments"),
        ("calibrate", _calibrate, "fit a model's parameters to targets"),
    ):
        command = commands.add_parser(name, help=text, description=text)
        command.add_argument(
            "runfile", nargs="?", help="a TOML file; by default TimeAllocation and the US targets"
        )
        command.add_argument("--json", action="store_true", help="print one JSON object")
        command.set_defaults(action=action)
    options, began = parser.parse_args(arguments), time.perf_counter()
    from hhjax.runfile import read_job

    try:
        hhjax.setup(precision=64)
        result, text, status = options.action(read_job(options.runfile))
    except hhjax.HhjaxError as error:
        print(f"hhjax: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    print(json.dumps(result) if options.json else text)
    print(f"Done in {time.perf_counter() - began:.0f} s.", file=sys.stderr)
    return status
