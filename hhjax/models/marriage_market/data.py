"""The paper's targets, and the wage process of section 6.1 from a panel."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from hhjax.errors import InputError
from hhjax.models.marriage_market.people import SEXES

if TYPE_CHECKING:
    import pandas as pd

_TABLE_7_4 = {
    "couples_no_college": 0.513443,
    "couples_wife_college": 0.125285,
    "couples_husband_college": 0.123996,
    "couples_both_college": 0.237276,
    "marriage_rate": 0.088313,
    "divorce_rate": 0.047261,
    "divorce_rate_no_college": 0.062908,
    "divorce_rate_wife_college": 0.050197,
    "divorce_rate_husband_college": 0.039165,
    "divorce_rate_both_college": 0.016083,
}
_COLUMNS = ("household", "female", "education", "t", "wage")
_CELL = ["female", "t", "education"]
_FEWEST_IN_CELL = 3


def psid_targets() -> "pd.DataFrame":
    """The empirical column of Ciscato (2018), Table 7.4, weighted to give squared relative gaps."""
    from hhjax.estimation.targets import as_targets

    targets = as_targets(_TABLE_7_4)
    return targets.assign(weight=targets["value"] ** -2)


def _earners(data: Any) -> "pd.DataFrame":
    """The checked rows that have a wage, with its logarithm."""
    import pandas as pd

    from hhjax.files.tables import as_frame

    frame = as_frame(data, "data", "household")
    if missing := [name for name in _COLUMNS if name not in frame.columns]:
        raise InputError(f"data lacks the columns {', '.join(missing)}. It needs {', '.join(_COLUMNS)}.")
    frame = frame.loc[frame["wage"].notna(), list(_COLUMNS)].reset_index(drop=True)
    numbers = frame[[*_CELL, "wage"]].apply(pd.to_numeric, errors="coerce").astype(float)
    rules = {
        "household": ("a person's identifier", frame["household"].notna()),
        "female": ("0 or 1", numbers["female"].isin((0, 1))),
        "education": ("0 or 1", numbers["education"].isin((0, 1))),
        "t": ("a period of life, from 0", (numbers["t"] >= 0) & (numbers["t"] % 1 == 0)),
        "wage": ("a number of at least 0, or missing", np.isfinite(numbers["wage"]) & (numbers["wage"] >= 0)),
    }
    for name, (rule, holds) in rules.items():
        for value in frame.loc[~holds, name].head(1):
            raise InputError(f"The column {name} holds {value!r}, but must be {rule}.")
    earners = numbers[_CELL].astype(int).assign(household=frame["household"])
    for row in earners[earners.duplicated(["household", "female", "t"])].head(1).itertuples():
        raise InputError(f"Person {row.household!r} has two rows for period {row.t}.")
    return earners[numbers["wage"] > 0].assign(log_wage=np.log(numbers["wage"][numbers["wage"] > 0]))


def estimate_wages(data: Any) -> dict[str, Float[np.ndarray, "t education"]]:
    """The mean, spread and rank correlation of log wages by sex, period of life and education.

    Args:
        data: A frame, or the path of a table, with a row for each person and period. Its columns
            are `household`, which identifies a person of that sex; `female` and `education`,
            0 or 1; `t`, from 0; and `wage`. Rows with a missing or zero wage are left out.

    Returns:
        `mu_m`, `mu_w`, `sigma_m`, `sigma_w`, `rho_m` and `rho_w`, for `MarriageMarket(**found)`.
        `rho` is Spearman's, between a period and the next. No one uses that of the last period,
        which repeats the one before.
    """
    earners = _earners(data)
    periods = max(2, earners["t"].to_numpy().max(initial=0) + 1)
    later = earners[["household", "female", "log_wage"]].assign(t=earners["t"] - 1)
    pairs = earners.merge(later, on=["household", "female", "t"], suffixes=("", "_next"))
    wages, moves = dict(iter(earners.groupby(_CELL)["log_wage"])), dict(iter(pairs.groupby(_CELL)))
    found = np.zeros((3, 2, periods, 2))
    for female, t, education in np.ndindex(2, periods, 2):
        who = f"{('men', 'women')[female]} with education {education} in period {t}"
        move = moves.get((female, min(t, periods - 2), education), ())
        if len(move) < _FEWEST_IN_CELL or len(wages.get((female, t, education), ())) < _FEWEST_IN_CELL:
            raise InputError(
                f"Fewer than {_FEWEST_IN_CELL} {who} have a wage both then and in the next period."
            )
        cell = wages[female, t, education]
        rho = move[["log_wage", "log_wage_next"]].corr(method="spearman").iloc[0, 1]
        if not abs(rho) < 1:
            raise InputError(
                f"The wages of {who} are all equal, or keep their ranks exactly: add more people."
            )
        found[:, female, t, education] = cell.mean(), cell.std(), rho
    names = ("mu", "sigma", "rho")
    return {f"{name}_{sex}": found[k, s] for k, name in enumerate(names) for s, sex in enumerate(SEXES)}
