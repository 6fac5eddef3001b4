"""TimeAllocation's moments on the default grids: first call, warm, from the disk cache, and in float32.

Each row is a new process.
"""

import tempfile

from measure import in_new_process, peak_gib, timed, yard

import hhjax
from hhjax.models import TimeAllocation


def run(precision, cache):
    hhjax.setup(precision=precision, cores=2, cache=cache)
    (_, first), (found, again) = (timed(lambda: hhjax.moments(TimeAllocation(), n=100_000)) for _ in range(2))
    return {name: float(x) for name, x in found.items()}, first, again, yard(), peak_gib()


if __name__ == "__main__":
    moments = {}
    with tempfile.TemporaryDirectory() as cache:
        rows = {
            "float64": (64, None),
            "float64, filling the cache": (64, cache),
            "float64, from the cache": (64, cache),
            "float32": (32, None),
        }
        for label, (precision, folder) in rows.items():
            moments[precision], first, again, unit, peak = in_new_process(run, precision, folder)
            print(
                f"{label}: {again:.1f} s warm, {again / unit:.0f} yards of {unit:.2f} s; "
                f"{first - again:.1f} s more at first; peak {peak:.1f} GiB",
                flush=True,
            )
    gaps = {name: abs(moments[32][name] / x - 1) for name, x in moments[64].items()}
    worst = max(gaps, key=gaps.get)
    print(f"float32 is at most {gaps[worst]:.3%} from float64, in {worst}.")
