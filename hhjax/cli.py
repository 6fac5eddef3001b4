"""The command line, for batch jobs. It imports JAX only once there is work to do."""

import argparse
import io
import os
import sys
import sysconfig
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, TextIO

import hhjax
from hhjax.batch.folder import check_apart, check_folder, fill_folder
from hhjax.batch.runfile import read_settings
from hhjax.files.disk import as_path

if TYPE_CHECKING:
    from hhjax.batch.ending import Ending

_COMMANDS = {
    "run": "solve and simulate a model, and print its moments",
    "calibrate": "fit a model's parameters to targets",
}


def _say(message: object, stream: TextIO | None = None) -> None:
    print("hhjax:", *map(str.strip, str(message).splitlines()), file=stream or sys.stderr, flush=True)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say(f"{message}. See {self.prog} --help.")
        raise SystemExit(2)


def _parser() -> _Parser:
    parser = _Parser(prog="hhjax", description="Solve, simulate and calibrate household models.")
    parser.add_argument("--version", action="version", version=f"hhjax {hhjax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, text in _COMMANDS.items():
        add = commands.add_parser(name, help=text, description=text).add_argument
        add("runfile", nargs="?", help="a TOML file; by default TimeAllocation and the US targets")
        add("--json", action="store_true", help="print one JSON object")
        add("--output", metavar="FOLDER", help="write tables, figures and the saved result there")
        add("--overwrite", action="store_true", help="replace earlier results in the output folder")
        add("--cluster", action="store_true", help="join the other processes of a SLURM or Open MPI job")
        add("--traceback", action="store_true", help="show where an error arose")
    return parser


@contextmanager
def _printing_to(stream: TextIO) -> Iterator[None]:
    """Keep standard output for the result, whatever a user's model or a compiled library prints."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)  # a cluster's transport announces itself there, below Python
    try:
        with redirect_stdout(stream), redirect_stderr(stream):
            yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def _work(options: argparse.Namespace, on_joining: Callable[[], object]) -> int:
    began, settings = time.perf_counter(), read_settings(options.runfile)
    folder = as_path(options.output) if options.output else settings.get("output")
    if folder is not None:
        targets, checkpoint = settings.get("targets", {}).get("path"), settings["calibrate"].get("checkpoint")
        check_apart(folder, {"targets file": targets, "checkpoint": checkpoint})
        check_folder(folder, options.overwrite)
    hhjax.setup(precision=settings.get("precision", 64), cache=settings.get("cache"), cluster=options.cluster)
    on_joining()
    from hhjax.batch import commands
    from hhjax.batch.job import make_job
    from hhjax.cluster import is_first_process

    with _printing_to(sys.stderr if is_first_process() else io.StringIO()):
        job = make_job(settings)
        if options.command == "run":
            # JAX does not cache a program that calls back to advance a bar.
            report = commands.run(job, keep=folder is not None, progress="cache" not in settings)
        else:
            report = commands.calibrate(job)
    if is_first_process():
        try:
            print(report.json() if options.json else report.text, flush=True)
        finally:  # a closed pipe must not cost the user the files, nor a full disk the printed result
            if folder is not None:
                fill_folder(folder, options.overwrite, report.json(), report.write)
        print(f"Done in {time.perf_counter() - began:.0f} s.", file=sys.stderr)
    return report.status


def _explain(error: Exception) -> str:
    """An error that hhjax did not raise on purpose, with the last line of the user's own code."""
    libraries = [
        Path(hhjax.__file__).parent,
        *(Path(sysconfig.get_path(k)) for k in ("stdlib", "purelib", "platlib")),
    ]
    is_own = lambda file: file.endswith(".py") and not any(map(Path(file).is_relative_to, libraries))
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if is_own(frame.filename)]
    where = f"{frames[-1].filename}, line {frames[-1].lineno}: " if frames else ""
    first_line = str(error).strip().partition("\n")[0].rstrip(".")
    return f"{where}{type(error).__name__}: {first_line}. --traceback shows more."


def _ending(cluster: bool) -> "Ending | None":
    if not cluster:
        return None
    from hhjax.batch.ending import Ending

    return Ending(partial(_say, stream=sys.stderr))  # the work may redirect it


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 0, 1 for a calibration that did not converge, or 2 for an error."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    ending, complaint = cache(partial(_ending, options.cluster)), None
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            status = _work(options, ending)
    except KeyboardInterrupt:
        status, complaint = 130, "It was interrupted."
    except Exception as error:
        status, complaint = 2, str(error) if isinstance(error, hhjax.HhjaxError) else _explain(error)
        if options.traceback:
            traceback.print_exc()
        else:
            _say(complaint)
        if options.cluster and not isinstance(error, hhjax.ClusterError):
            from hhjax.cluster import join

            with suppress(hhjax.ClusterError):
                join(True)  # after an error in the run file or the folder, the others still wait for this one
    if (end := ending()) is not None:
        end.reach(status, complaint)
    return status
