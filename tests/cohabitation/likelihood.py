"""The simulated likelihood and its maximum."""

import itertools
import json

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hhjax
from cohabitation.case import DRAWS, PEOPLE, RICH, N, X, lives, quick_compiler, rich_lives
from hhjax.estimation.free import free_parameters
from hhjax.estimation.likelihood import Observations, observe
from hhjax.models.cohabitation.decisions import Gaps
from hhjax.models.cohabitation.ghk import draw_within
from hhjax.models.cohabitation.learning import Forecast

FREE = ["alpha_cohabit", "D_cohabit", "sigma_eta"]
START = RICH.replace(alpha_cohabit=-0.06, D_cohabit=0.6, sigma_eta=1.15)


def likelihood(model, data, **options):
    return hhjax.log_likelihood(model, data, draws=DRAWS, **options)


def every_history():
    """All 168 of three choices and births after a single period, twice over."""
    paths = [p for p in itertools.product(range(3), repeat=3) if (2, 1) not in itertools.pairwise(p)]
    pairs = list(itertools.product(paths, itertools.product(range(2), repeat=3)))
    status, birth = (np.tile(np.pad(x, ((0, 0), (1, 0))), (2, 1)) for x in zip(*pairs, strict=True))
    person, t = np.indices(status.shape).reshape(2, -1)
    columns = {"cohabiting": status == 1, "married": status == 2, "birth": birth}
    return pd.DataFrame({"household": person, "t": t, "x": X} | {k: x.ravel() for k, x in columns.items()})


@pytest.mark.parametrize("mixture", [1e-4, 0.3])
def test_all_histories_sum_to_one_under_shared_draws(mixture):
    sample = observe(RICH, every_history(), DRAWS, 0, mixture).sample
    lattice, shifts = sample.numbers
    shared = type(sample)(sample.histories, (lattice, 0 * shifts + shifts[0]), sample.mixture)
    assert_allclose(np.exp(shared(RICH)[0]).reshape(2, -1).sum(axis=1), 1, rtol=1e-12)


# With the costs reversed, marriage is chosen at low signals and cohabitation at high ones.
@pytest.mark.parametrize(
    "changes", [{}, {"D_cohabit": 4.0, "alpha_cohabit": 0.2, "D_married": RICH.D_married / 9}]
)
def test_ghk_agrees_with_simulated_frequencies(changes):
    model, data = RICH.replace(**changes), every_history()
    p = lives(model) if changes else rich_lives()
    code = lambda x: (
        (x["cohabiting"] + 2 * x["married"] + 3 * x["birth"])[:, :4].astype(int) @ 6 ** np.arange(4)
    )
    listed = code({k: data[k].to_numpy(int).reshape(-1, 4) for k in ("cohabiting", "married", "birth")})
    counts = np.bincount(code(p), minlength=6**4)[listed[:168]]
    runs = [likelihood(model, data, seed=seed, mixture=1e-9).by_person for seed in range(8)]
    estimates = N * np.exp(runs).reshape(16, -1)
    expected, noise = estimates.mean(axis=0), estimates.var(axis=0, ddof=1) / 16
    assert counts.sum() == N and abs(expected.sum() - N) < 4 * np.sqrt(noise.sum())
    common = expected > 10
    assert common.sum() > 40
    assert np.sum(((counts - expected) ** 2 / (expected + noise))[common]) < stats.chi2.ppf(
        0.999, common.sum()
    )


def test_draws_follow_the_mixture_over_a_union_of_intervals():
    nodes, uniform = np.linspace(-3, 3, 13), (np.arange(20_000) + 0.5) / 20_000
    cohabit = 2 * (nodes + 1.8)
    marry = cohabit + 0.3 * np.sin(3 * nodes + 1)

    @jax.jit
    def draw(status, cohabit, marry, uniform):
        gaps = Gaps(jax.numpy.asarray(nodes), *(x[:, None] + 0 * uniform for x in (cohabit, marry)), True)
        region = gaps.region(status, Forecast(0.2 + 0 * uniform, 1.1, 0.0, 0.0))
        return draw_within(region, gaps.logit(status), 0.2, uniform)

    signal = 0.2 + 1.1 * stats.norm.ppf(uniform)
    cell = np.clip(np.searchsorted(nodes, signal) - 1, 0, 11)
    values = np.stack([0 * nodes, cohabit, marry])
    best = np.argmax(values[:, cell] + np.diff(values)[:, cell] * (signal - nodes[cell]) / 0.5, axis=0)
    odds = np.exp((values[:, cell] + values[:, cell + 1]) / 2)
    assert np.count_nonzero(np.diff(best)) > 4
    for status in range(3):
        density = 0.8 * (best == status) + 0.2 * odds[status] / odds.sum(axis=0)
        with quick_compiler():
            chance, own, rank = jax.device_get(draw(status, cohabit, marry, uniform[50::100]))
        assert_allclose([chance[0], own[0]], [density.mean(), np.mean(best == status)], atol=2e-4)
        assert_allclose(
            np.interp(rank, uniform, density.cumsum() / density.sum()), uniform[50::100], atol=1e-3
        )


def test_scores_match_central_differences():
    data, free = rich_lives().frame(PEOPLE), free_parameters(RICH, FREE, None)
    vector = free.flatten(RICH.parameters)
    scores = observe(RICH, data, DRAWS, 0, 1e-4).scores(RICH, free, vector)
    for column, step in zip(scores.T, 1e-7 * np.eye(len(FREE)), strict=True):
        up, down = (likelihood(RICH.replace(**free.unflatten(vector + s)), data) for s in (step, -step))
        assert_allclose(column, np.subtract(up.by_person, down.by_person) / 2e-7, rtol=1e-4, atol=1e-4)


def test_choices_that_the_model_rules_out_are_counted():
    data = rich_lives().frame(PEOPLE)
    assert likelihood(RICH, data).mixture_only == 0
    # By Theorem 5 nobody cohabits.
    never = RICH.replace(D_cohabit=2.5, D_married=0 * RICH.D_married + 2.5, alpha_cohabit=-1.0)
    found = likelihood(never, data)
    assert found.mixture_only == data.cohabiting.sum() and np.isfinite(found.total)


def test_censored_and_shuffled_histories():
    """With one type, what follows a single period is independent of what came before."""
    model, data = RICH.replace(sigma_mu=0.0), rich_lives().frame(PEOPLE)
    single = (data.cohabiting + data.married == 0) & (data.t >= 4)
    cut = data.household.map(data[single].groupby("household").t.min()).fillna(data.t.max())
    whole, early = (
        likelihood(model, data),
        likelihood(model, data[data.t <= cut].sample(frac=1, random_state=0)),
    )
    late = likelihood(model, data[data.t >= 4])
    assert early.choices + late.choices == whole.choices == len(data) - PEOPLE
    # Only the two equal types' own draws keep this from being exact.
    gap = np.asarray(whole.by_person) - np.asarray(early.by_person) - np.asarray(late.by_person)
    assert np.abs(gap).mean() < 0.01 and np.ptp(late.by_person) > 10


def test_float32_gives_the_same_likelihood():
    data, whole = rich_lives().frame(20), rich_lives().frame(PEOPLE)
    with jax.enable_x64(False), quick_compiler():
        low = likelihood(RICH, data).by_person
    assert low.dtype == np.float32
    assert_allclose(low, np.asarray(likelihood(RICH, whole).by_person)[:20], atol=2e-3)


def estimate(model=START, free=FREE, **options):
    data = options.pop("data", rich_lives().frame(PEOPLE))
    return hhjax.maximise_likelihood(model, data, free, **{"draws": DRAWS, "progress": False, **options})


def test_estimates_recover_the_truth_and_resume_from_a_checkpoint(tmp_path, monkeypatch):
    path = tmp_path / "run.json"
    with pytest.warns(hhjax.CalibrationWarning, match="max_steps=2"):
        estimate(max_steps=2, checkpoint=path)
    fit = estimate(checkpoint=path)
    table = fit.inference().table
    assert fit.converged
    assert np.all(np.abs(table.estimate - [getattr(RICH, name) for name in FREE]) < 3 * table.se)
    data, free = rich_lives().frame(PEOPLE), free_parameters(RICH, FREE, None)
    there = likelihood(fit.model, data)
    assert_allclose([fit.log_likelihood, fit.mixture_only], [there.total, there.mixture_only], rtol=1e-12)
    # One standard error away, along the estimates' own correlation, the log-likelihood is lower by a half.
    step = fit.inference().covariance.to_numpy()[0] / table.se.iloc[0]
    away = [RICH.replace(**free.unflatten(fit.parameters.to_numpy() + s)) for s in (step, -step)]
    assert_allclose(fit.log_likelihood - np.mean([likelihood(m, data).total for m in away]), 0.5, rtol=0.3)

    hhjax.save(tmp_path / "fit.npz", fit)
    assert hhjax.load(tmp_path / "fit.npz").inference().table.equals(table)
    monkeypatch.delattr(Observations, "evaluate")
    monkeypatch.delattr(Observations, "scores")
    assert estimate(checkpoint=path).history.equals(fit.history)
    assert json.loads(path.read_text())["version"] == 1
    with pytest.raises(hhjax.InputError, match="other settings: data"):
        estimate(checkpoint=path, data=data[:-1])


class Normal:
    """In place of the model's likelihood: a normal sample, whose estimates are known."""

    sample = np.random.default_rng(0).normal(0.4, 0.7, PEOPLE)

    def evaluate(self, model):
        by_person = -((Normal.sample - model.mu) ** 2) / 2 / model.sigma_eta**2 - jax.numpy.log(
            9 * model.sigma_eta
        )
        return hhjax.Likelihood(by_person.sum(), by_person, PEOPLE, 0)

    def scores(self, model, free, vector):
        model = model.replace(**free.unflatten(vector))
        z = (Normal.sample - model.mu) / model.sigma_eta
        known = {"mu": z / model.sigma_eta, "sigma_eta": (z**2 - 1) / model.sigma_eta}
        return np.column_stack([known.get(name, 0 * z) for name in free.labels])


@pytest.fixture
def normal(monkeypatch):
    monkeypatch.setattr(Observations, "evaluate", Normal.evaluate)
    monkeypatch.setattr(Observations, "scores", Normal.scores)
    return ["mu", "sigma_eta"]


def test_the_search_finds_a_known_maximum_and_its_errors(normal):
    mean, sd = Normal.sample.mean(), Normal.sample.std()
    fit = estimate(free=normal, starts=2, tolerance=1e-8)
    assert fit.converged and fit.history.start.nunique() == 2
    assert_allclose(fit.parameters, [mean, sd], rtol=1e-4)
    assert_allclose(fit.inference().table.se, sd / np.sqrt([PEOPLE, 2 * PEOPLE]), rtol=0.1)
    bounded = estimate(free=normal, bounds={"mu": (None, 0.2)})
    assert bounded.converged and bounded.parameters["mu"] == pytest.approx(0.2)
    assert "on a bound  mu (" in repr(bounded)
    with pytest.warns(hhjax.CalibrationWarning, match="do not identify beta:"):
        estimate(free=[*normal, "beta"])


def test_a_checkpoint_is_refused_once_a_users_model_gives_another_likelihood(normal, tmp_path, monkeypatch):
    own = type("Own", (type(START),), {"__module__": __name__})(**START.parameters).with_grids(**START.grids)
    fit = estimate(own, normal, checkpoint=tmp_path / "run.json")
    assert estimate(own, normal, checkpoint=tmp_path / "run.json").history.equals(fit.history)
    monkeypatch.setattr(Normal, "sample", Normal.sample + 0.1)
    with pytest.raises(hhjax.InputError, match="for the log-likelihood now gives"):
        estimate(own, normal, checkpoint=tmp_path / "run.json")


def test_an_optax_optimiser_is_judged_by_the_scores(normal):
    fit = estimate(free=normal, optimiser=optax.sgd(1 / PEOPLE / 6), model=START.replace(mu=0.5))
    assert fit.converged
    assert_allclose(fit.parameters, [Normal.sample.mean(), Normal.sample.std()], rtol=1e-2)
    near = START.replace(mu=Normal.sample.mean() + 0.05, sigma_eta=Normal.sample.std())
    with pytest.warns(hhjax.CalibrationWarning, match="short of a minimum"):
        estimate(near, normal, optimiser=optax.sgd(1e-12))
