"""MarriageMarket at the paper's size: an equilibrium, its Jacobian, and the fit to Table 7.4."""

import json
import sys
from pathlib import Path

import jax
from measure import peak_gib, timed, yard

import hhjax
from hhjax.models import MarriageMarket
from hhjax.models.marriage_market import equilibrium, psid_targets

FREE = ["lambda_0", "kappa", "sigma_0", *(f"gamma_{k}" for k in range(1, 12))]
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
    targets = psid_targets()
    fit, seconds = timed(lambda: hhjax.calibrate(model, targets, FREE, max_steps=200, progress=False))
    paper = json.loads(PAPER.read_text())["moments"]
    print(fit, f"{len(fit.history)} trials in {seconds:.0f} s", sep="\n")
    print(f"The paper scores {sum((paper[k] / x - 1) ** 2 for k, x in targets['value'].items()):.3f}")


if __name__ == "__main__":
    hhjax.setup()
    (estimate if sys.argv[1:] == ["fit"] else speed)(MarriageMarket())
