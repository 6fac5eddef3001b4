"""Targets files, the bootstrap and the sandwich, which need no model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hhjax
from hhjax.estimation.inference import identification, sandwich, weaknesses


@pytest.fixture(scope="module")
def regression():
    """Heteroskedastic errors that are shared within households."""
    rng, household = np.random.default_rng(0), np.repeat(np.arange(400), np.tile([2, 6], 200))
    x = rng.normal(size=400)[household] + 0.5 * rng.normal(size=len(household))
    y = 1 + 2 * x + (1 + np.abs(x)) * (rng.normal(size=400)[household] + rng.normal(size=len(x)))
    X = np.column_stack([np.ones_like(x), x])
    estimates = np.linalg.lstsq(X, y)[0]
    return (
        pd.DataFrame({"household": household, "x": x, "y": y}),
        X,
        estimates,
        X * (y - X @ estimates)[:, None],
    )


def robust_errors(X, scores):
    bread = np.linalg.inv(X.T @ X)
    return np.sqrt(np.diag(bread @ scores.T @ scores @ bread))


def test_regression_moments_reproduce_robust_ols_errors(regression):
    _, X, estimates, scores = regression
    names, n = ["constant", "slope"], len(X)
    jacobian = pd.DataFrame(X.T @ X / n, ["e", "xe"], names)
    result = sandwich(
        pd.Series(estimates, names), np.zeros(2), jacobian, np.diag([1.0, 7]), scores.T @ scores / n**2, 0.95
    )
    assert_allclose(result.table.se, robust_errors(X, scores), rtol=1e-10)
    assert_allclose(result.table.upper - estimates, 1.959964 * result.table.se, rtol=1e-6)
    assert result.j_pvalue is None


@pytest.mark.parametrize(("moments", "noise"), [(5, 1.0), (39, 1.0), (60, 0.1), (20, 10.0)])
def test_the_j_test_has_its_size_though_few_runs_measure_the_simulation_noise(moments, noise):
    rng, rejected = np.random.default_rng(0), []
    estimates, jacobian = pd.Series([0.0, 0.0]), pd.DataFrame(rng.normal(size=(moments, 2)))
    for _ in range(600):
        runs = rng.normal(0, noise**0.5, (30, moments))
        gaps, runs = rng.normal(0, (1 + noise) ** 0.5, moments), (runs - runs.mean(axis=0)) / 29**0.5
        result = sandwich(estimates, gaps, jacobian, np.eye(moments), np.eye(moments), 0.95, runs)
        rejected.append(result.j_pvalue < 0.05)
    assert 0.025 < np.mean(rejected) < 0.075


@pytest.mark.parametrize(("moments", "clusters", "noise"), [(39, 5000, 0), (20, 60, 0), (39, 100, 0.5)])
def test_the_j_test_has_its_size_with_a_bootstraps_covariance(moments, clusters, noise):
    """Taking that covariance as known rejects 12 to 39% of these true models."""
    rng, rejected = np.random.default_rng(0), []
    estimates, jacobian = pd.Series([0.0, 0.0]), pd.DataFrame(rng.normal(size=(moments, 2)))
    marked = hhjax.bootstrap(pd.Series(np.arange(clusters)), lambda _: {"m": 0}).covariance
    degrees = marked.attrs["degrees_of_freedom"]
    for _ in range(600):
        of_sample = stats.wishart.rvs(clusters - 1, np.eye(moments) / (clusters - 1), random_state=rng)
        data = stats.wishart.rvs(499, of_sample / 499, random_state=rng)
        runs = rng.normal(0, noise**0.5, (30, moments))
        gaps, runs = rng.normal(0, (1 + noise) ** 0.5, moments), (runs - runs.mean(axis=0)) / 29**0.5
        result = sandwich(estimates, gaps, jacobian, np.eye(moments), data, 0.95, runs, degrees)
        rejected.append(result.j_pvalue < 0.05)
    assert 0.025 < np.mean(rejected) < 0.075


def test_the_clustered_bootstrap_reproduces_cluster_robust_errors(regression):
    data, X, estimates, scores = regression
    ols = lambda sample: dict(zip(["slope", "constant"], np.polyfit(sample.x, sample.y, 1), strict=True))
    result = hhjax.bootstrap(data.sample(frac=1, random_state=0), ols, cluster="household", replications=1500)
    by_household = pd.DataFrame(scores).groupby(data.household).sum().to_numpy()
    assert_allclose(result.moments, estimates[::-1])
    assert_allclose(np.sqrt(np.diag(result.covariance)), robust_errors(X, by_household)[::-1], rtol=0.06)


def test_the_bootstrap_refuses_statistics_that_read_the_index(regression):
    data = regression[0].set_index("household")
    for reads in (lambda d: d.x[d.index < 100].mean(), lambda d: d.groupby("household").x.mean().var()):
        with pytest.raises(hhjax.InputError, match="read the frame's index"):
            hhjax.bootstrap(data, lambda d, reads=reads: {"m": reads(d)})
    rng = np.random.default_rng(0)
    noisy = hhjax.bootstrap(data, lambda d: {"m": d.x.mean() + 1e-6 * rng.normal()})
    assert_allclose(np.sqrt(noisy.covariance), data.x.sem(), rtol=0.1)


def test_the_bootstrap_refuses_statistics_that_read_a_clusters_label(regression):
    data, weights = regression[0], pd.Series(np.linspace(1, 9, 400))
    for reads in (
        lambda d: d.x[d.household < 100].mean(),
        lambda d: np.average(d.x, weights=d.household.map(weights)),
    ):
        with pytest.raises(hhjax.InputError, match="read the values of 'household'"):
            hhjax.bootstrap(data, lambda d, reads=reads: {"m": reads(d)}, cluster="household")
    means = lambda d: d.groupby("household").x.mean()
    grouped = hhjax.bootstrap(data, lambda d: {"m": means(d).mean()}, cluster="household")
    assert_allclose(np.sqrt(grouped.covariance), means(data).sem(), rtol=0.1)


def test_missing_values_are_named_as_the_cause():
    data = pd.DataFrame({"y": pd.array([1.0] + [None] * 49, "Float64")})
    with pytest.raises(hhjax.NumericalError, match=r"in the data: m\. Leave out missing values"):
        hhjax.bootstrap(data, lambda d: {"m": d.y.mean(skipna=False)})
    with pytest.raises(hhjax.NumericalError, match=r"in a resample: m\. Too few"):
        hhjax.bootstrap(data, lambda d: {"m": d.y.mean()}, replications=20)


def test_statistics_may_assign_to_the_frame(regression):
    def in_thousands(frame):
        frame["x"] = frame["x"] / 1000
        return {"m": frame.x.mean()}

    data = regression[0].copy()
    assert_allclose(np.sqrt(hhjax.bootstrap(data, in_thousands).covariance), data.x.sem() / 1000, rtol=0.1)
    pd.testing.assert_frame_equal(data, regression[0])


def test_a_rare_group_is_named_by_its_number():
    data = pd.DataFrame({"y": np.arange(50.0), "age": [70] + [30] * 49})
    with pytest.raises(hhjax.NumericalError, match="in a resample: 70"):
        hhjax.bootstrap(data, lambda d: d.groupby("age").y.mean(), replications=20)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": np.ones(3)}, "must be a DataFrame"),
        ({"statistics": lambda d: d.x.mean()}, "must return a mapping"),
        ({"statistics": lambda d: {"m": d.x}}, "to one number"),
        ({"cluster": ["household"]}, "Did you mean 'household'"),
    ],
)
def test_bad_arguments_of_the_bootstrap(regression, change, message):
    with pytest.raises(hhjax.InputError, match=message):
        hhjax.bootstrap(**{"data": regression[0], "statistics": lambda d: {"m": d.x.mean()}, **change})


def test_weak_parameters_and_moments_are_named():
    jacobian = pd.DataFrame(
        [[1, 2, 0], [0, 0, 0], [1, 2, 0], [2, 4, 1]], ["a", "b", "c", "d"], ["x", "y", "z"], float
    )
    unidentified, constant, duplicate = weaknesses(jacobian, np.eye(4))
    assert "identify x, y:" in unidentified and constant.endswith(": b.") and "a and c duplicate" in duplicate


@pytest.mark.parametrize(("gap", "weak"), [(0.1, ""), (0.05, "x, y"), (1e-3, "x, y")])
def test_parameters_that_trade_off_are_called_weak(gap, weak):
    """With x + y = 2 and x + (1 + gap) y = 2 + gap, errors of 1% move both by about 0.029 / gap."""
    jacobian = pd.DataFrame([[1, 1, 0], [1, 1 + gap, 0], [0, 0, 1e-6]], list("abc"), list("xyz"))
    estimates = pd.Series([1, 1, -1.0], jacobian.columns)
    facts = identification(estimates, jacobian @ estimates, jacobian, np.diag([1, 5, 2.0]))
    assert facts.get("weak", "").partition(" (")[0] == weak
    assert identification(estimates, jacobian @ estimates, np.nan * jacobian, np.eye(3)) == {}


def test_the_shipped_targets_score_table_6_as_the_paper_does():
    targets = hhjax.us_targets()
    table_6 = [39.15, 51.17, 48.36, 68.49, 3.68, 0.647, 0.891, 1465, 1835, 1540, 1074, 42775, 0.688]
    assert np.sum(targets.weight * (table_6 - targets.value) ** 2) == pytest.approx(46.6, abs=0.1)


@pytest.mark.parametrize(
    "content",
    [
        b"moment,value,se\na,1.5,0.1\nb,-2,3\n",
        b"\xef\xbb\xbfMy targets\r\n\r\n Moment ;SE; VALUE;source\r\na;0.1;1.5;x\r\n;;;\r\nb;3;-2;\r\n",
        "moment\tvalue\tse\na\t1.5\t0.1\nb\t-2\t3".encode("utf-16"),
    ],
)
def test_reading_targets(tmp_path, content):
    (tmp_path / "targets.csv").write_bytes(content)
    assert hhjax.read_targets(tmp_path / "targets.csv").to_dict("index") == {
        "a": {"value": 1.5, "se": 0.1},
        "b": {"value": -2, "se": 3},
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,value\na,1", "no header"),
        ("moment,value\na,1\na,2", "'a' is listed twice"),
        ("moment,value\na,", "line 2: the value '' is not a number"),
        ("moment,value\na,1,674", "line 2 has more cells"),
        ("moment;value\na;1,674", "'1,674' is 1674 with a decimal point and 1.674 with"),
        ("moment,value,weight\na,1,-1", "weight of the target 'a' must be a number of at least 0"),
        ("moment,value\n", "at least one moment"),
    ],
)
def test_bad_targets(tmp_path, text, message):
    (tmp_path / "targets.csv").write_text(text)
    with pytest.raises(hhjax.InputError, match=message):
        hhjax.read_targets(tmp_path / "targets.csv")
