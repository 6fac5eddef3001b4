"""MarriageMarket at the paper's size: an equilibrium, its Jacobian, and the fit to Table 7.4."""

import json
import sys
from pathlib import Path

import jax
from measure import peak_gib, timed, yard

import hhjax
from hhjax.models import MarriageMarket
from hhjax.models.marriage_market import equilibrium, psid_targets

FREE = ["lambda_0", "kappa", "sigma_0", "gamma_0", "gamma_5", "gamma_6", "gamma_7"]
# One taste for the public good and none for age: the paper's values belong to its own wages.
START = {f"gamma_{k}": x for k, x in enumerate([1, 0.5, 0.5, 0.5, 0.5, 1, 1, 1, 0, 0, 0, 0])}
PAPER = Path(__file__).parent.parent / "tests" / "reference" / "marriage_market.json"


def speed(model):
    unit = yard()
    report = lambda label, seconds: print(f"{label:28}{seconds:7.2f} s{seconds / unit:7.2f} yards")
    print(f"A yard is {unit:.2f} s.")
    report("solve, with compilation", timed(lambda: hhjax.solve(model))[1])
    for label, other in {"solve again": model, "solve again, theta=0.4": model.replace(theta=0.4)}.items():
        report(label, sorted(timed(lambda other=other: hhjax.solve(other))[1] for _ in range(5))[2])
    found = equilibrium(hhjax.solve(model))
    print(f"{found.steps} steps to a residual of {found.residual:.1e}")
    gradient = jax.jit(jax.grad(lambda model: hhjax.moments(model)["divorce_rate"]))
    report("gradient, with compilation", timed(lambda: gradient(model))[1])
    report("gradient again", timed(lambda: gradient(model))[1])
    print(f"Peak memory {peak_gib():.1f} GiB")


def estimate(model):
    targets, start = psid_targets(), model.replace(lambda_0=1, **START)
    bounds = {"lambda_0": (0, 1.5)}
    fit, seconds = timed(lambda: hhjax.calibrate(start, targets, FREE, bounds=bounds, progress=False))
    single = hhjax.solve(fit.model).at(status="single_w", t=0, education=0, wage=1)
    paper = json.loads(PAPER.read_text())["moments"]
    print(fit, f"{len(fit.history)} trials in {seconds:.0f} s", sep="\n")
    print(f"A searcher meets someone with probability {single['meeting_probability']:.2f}")
    print(f"The paper scores {sum((paper[k] / x - 1) ** 2 for k, x in targets['value'].items()):.3f}")


if __name__ == "__main__":
    hhjax.setup()
    (estimate if sys.argv[1:] == ["fit"] else speed)(MarriageMarket())
