"""Seeded properties of the upper envelope. The row lengths reach every way of searching."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax.household import (
    EndogenousGrid,
    egm_step,
    envelope_policy,
    invert_marginal_utility,
    optimal_savings,
    upper_envelope,
)
from hhjax.household.segments import best_segment

ROWS, QUERIES = 60, 50


def folded(rng, count):
    return np.cumsum(rng.normal(0.5, 1, (count, ROWS)), axis=0), rng.normal(size=(count, ROWS))


def tied(rng, count):
    """Whole numbers, so that nodes, queries and values coincide."""
    return np.cumsum(rng.integers(-1, 3, (count, ROWS)), axis=0) * 1.0, rng.integers(
        0, 2, (count, ROWS)
    ) * 1.0


def dominated(rng, count):
    """A branch, a long way back, and a long second branch far below the first."""
    third = count // 3
    direction = np.where((np.arange(count) > third) & (np.arange(count) < 2 * third), -1, 1)
    resources = np.cumsum(direction[:, None] * rng.uniform(0.5, 1.5, (count, ROWS)), axis=0)
    return resources, 0.1 * resources - 50 * (np.arange(count) > third)[:, None]


def brute_force(nodes, values, query, corner):
    """With slopes of zero, a segment's curve is its chord and the last node's is flat."""
    candidates = [(corner, 0)] if query < nodes[0] else []
    for k in range(1, len(nodes)):
        if nodes[k - 1] <= query < nodes[k]:
            candidates.append((np.interp(query, nodes[k - 1 : k + 1], values[k - 1 : k + 1]), k))
    if query >= nodes[-1]:
        candidates.append((values[-1], len(nodes)))
    return max(candidates, key=lambda candidate: (candidate[0], -candidate[1]))


@pytest.mark.parametrize("count", [12, 31, 45, 95, 511, 512])
@pytest.mark.parametrize("make", [folded, tied, dominated])
def test_the_envelope_is_the_brute_force_maximum(make, count):
    rng = np.random.default_rng(count)
    nodes, values = make(rng, count)
    queries = np.round(2 * rng.uniform(nodes.min(0) - 2, nodes.max(0) + 2, (QUERIES, ROWS))) / 2
    corner = rng.integers(-1, 2, queries.shape) * 1.0
    grid = EndogenousGrid(nodes, values, np.zeros_like(nodes))
    expected = np.array(
        [
            [brute_force(nodes[:, r], values[:, r], queries[q, r], corner[q, r]) for r in range(ROWS)]
            for q in range(QUERIES)
        ]
    )
    for envelope in (upper_envelope, jax.vmap(upper_envelope, in_axes=1, out_axes=1)):
        found = jax.jit(envelope)(grid, queries, corner)
        assert_allclose(found.value, expected[..., 0], atol=1e-12)
        assert np.array_equal(found.segment, expected[..., 1])
    # So many that the search goes back to the contested queries alone.
    many = jax.tree.map(lambda x: np.tile(x, (1, 6)), (grid, queries, corner))
    assert_allclose(np.stack(upper_envelope(*many), axis=-1), np.tile(expected, (1, 6, 1)), atol=1e-12)


@pytest.mark.parametrize("count", [12, 45, 95])
def test_a_search_that_asks_for_values_finds_the_best_covering_segment(count):
    rng = np.random.default_rng(count)
    nodes, worth = tied(rng, count)[0], rng.integers(0, 4, count + 1) * 1.0
    queries = np.round(2 * rng.uniform(nodes.min(0) - 2, nodes.max(0) + 2, (QUERIES, ROWS))) / 2
    ends = np.pad(nodes, [(1, 1), (0, 0)], constant_values=(-np.inf, np.inf))[:, None]
    on_offer = np.where((ends[:-1] <= queries) & (queries < ends[1:]), worth[:, None, None], -np.inf)
    found = jax.jit(lambda *arrays: best_segment(*arrays, lambda k: jnp.asarray(worth)[k]))(nodes, queries)
    assert np.array_equal(found.value, on_offer.max(0))
    assert np.array_equal(found.segment, on_offer.argmax(0))


@pytest.mark.parametrize("count", [12, 95])
def test_many_rows_can_share_their_queries(count):
    nodes, values = (np.tile(x, (1, 6)) for x in folded(np.random.default_rng(0), count))
    queries = np.arange(QUERIES)[:, None] * count / 64 - 2
    found = upper_envelope(EndogenousGrid(nodes, values, np.zeros_like(nodes)), queries, np.sin(queries))
    expected = [
        [brute_force(nodes[:, r], values[:, r], query, np.sin(query)) for r in range(ROWS)]
        for query in queries[:, 0]
    ]
    assert_allclose(np.stack(found, axis=-1), np.tile(expected, (1, 6, 1)), atol=1e-12)


@pytest.mark.parametrize("make", [folded, tied])
def test_a_policy_follows_the_winning_segment(make):
    rng = np.random.default_rng(0)
    nodes, values = make(rng, 12)
    queries = rng.uniform(nodes.min(0) - 2, nodes.max(0) + 2, (QUERIES, ROWS))
    policy, corner = rng.normal(size=nodes.shape), rng.normal(size=queries.shape)
    grid = EndogenousGrid(nodes, values, np.zeros_like(nodes))
    segment = np.asarray(upper_envelope(grid, queries, corner).segment)
    expected, slopes = corner.copy(), np.zeros_like(corner)
    for q, r in np.argwhere(segment > 0):
        end = min(segment[q, r], 11)
        x, y = nodes[end - 1 : end + 1, r], policy[end - 1 : end + 1, r]
        line = np.polyfit(x, y, 1) if x[1] > x[0] else [0, y[1]]
        expected[q, r], slopes[q, r] = np.polyval(line, queries[q, r]), line[0]
    for follow in (envelope_policy, jax.vmap(envelope_policy, in_axes=1, out_axes=1)):
        assert_allclose(follow(grid, policy, queries, corner, segment), expected, atol=1e-9)
    total = lambda grid, queries: envelope_policy(grid, policy, queries, corner, segment).sum()
    in_grid, in_queries = jax.grad(total, (0, 1))(grid, queries)
    assert_allclose(in_queries, slopes, atol=1e-9)
    # To move all nodes up is to move the queries down.
    assert_allclose(in_grid.resources.sum(0), -slopes.sum(0), atol=1e-7)
    assert {0, 12} <= set(segment.ravel())


@pytest.mark.parametrize("count", [60, 400])
def test_savings_maximise_a_non_concave_problem(count):
    """The value of saving is the best of three concave curves, which folds the grid over the corner too."""
    rng = np.random.default_rng(1)
    income, level = rng.uniform(0.2, 3, (3, 1, 20)), rng.uniform(-0.1, 0.1, (3, 1, 20))
    future = lambda a: np.max(3 * np.log(a[:, None] + income) - 3 * np.log(1 + income) + level, axis=0)
    nodes, dense = 6 * np.linspace(0, 1, count) ** 1.5, np.linspace(0, 6, 6001)
    resources = np.tile(np.linspace(0.1, 6, 80)[:, None], 20)
    solve = jax.jit(
        lambda w: optimal_savings(jnp.asarray(nodes), w, jnp.asarray(resources), jnp.log, lambda W: 1 / W)
    )
    savings, value = map(np.asarray, solve(future(nodes)))
    best = np.max(np.log(np.maximum(resources[:, None] - dense[:, None], 1e-300)) + future(dense), axis=1)
    achieved = np.log(resources - savings) + np.stack([np.diag(future(row)) for row in savings])
    # A kink inside a cell costs accuracy in proportion to the cell.
    assert_allclose(achieved, best, atol=1 / count)
    assert_allclose(value, best, atol=1 / count)
    assert np.median(np.abs(value - best)) < 1e-5
    assert (savings == 0).any() and np.diff(savings, axis=0).max() > 0.3


def after_an_asset_test(A):
    """A benefit that is withdrawn four times as fast as assets rise, so that resources fall for a while."""
    return A + 1 + jnp.clip(0.4 - 4 * (A - 1), 0, 0.4)


NOT_RISING = {
    "last period": lambda a: 0 * a,
    "falling": lambda a: -0.1 * a,
    "consumption floor": lambda a: 2 * jnp.log(jnp.maximum(a, 1)),
}


@pytest.mark.parametrize("name", NOT_RISING)
def test_savings_and_their_derivatives_are_right_where_saving_is_worth_nothing(name):
    nodes, resources, future = jnp.linspace(0, 6, 400), np.linspace(0.5, 6, 80), NOT_RISING[name]

    def solve(beta, rho):
        utility, inverse = lambda C: C ** (1 - rho) / (1 - rho), lambda W: W ** (-1 / rho)
        saved, value = optimal_savings(nodes, beta * future(nodes), jnp.asarray(resources), utility, inverse)
        return value.mean(), saved

    dense = np.linspace(0, 6, 60_001)
    worth = -1 / np.maximum(resources[:, None] - dense, 1e-300) + np.asarray(future(dense))
    best = dense[worth.argmax(axis=1)]
    slopes, saved = jax.jit(jax.grad(solve, (0, 1), has_aux=True))(1.0, 2.0)
    assert_allclose(saved, best, atol=1e-3)
    C = resources - best
    assert_allclose(slopes, [future(best).mean(), np.mean((1 + np.log(C)) / C)], atol=1e-3)


def test_a_policy_is_exact_on_a_segment_that_ends_far_away():
    """Above a cap saving is worth nothing, and a tabulated inverse puts the next node at 1e15."""
    nodes, resources = jnp.linspace(0, 4, 41), jnp.linspace(6, 9, 7)
    levels = jnp.geomspace(0.01, 100, 50)
    inverse = invert_marginal_utility(levels, 1 / levels)
    grid = egm_step(nodes, jnp.log1p(jnp.minimum(nodes, 2)), lambda W: (inverse(W), jnp.log(inverse(W))))
    segment = upper_envelope(grid, resources, jnp.log(resources)).segment
    C = envelope_policy(grid, inverse(grid.marginal), resources, resources, segment)
    assert_allclose(C, resources - nodes[segment - 1], atol=1e-9)


def test_savings_are_right_where_their_value_falls():
    nodes, dense = 6 * jnp.linspace(0, 1, 400) ** 2, np.linspace(0, 6, 6001)
    resources, future = np.linspace(0.5, 6, 80), lambda a: 1.5 * jnp.log(after_an_asset_test(a))

    def value(weight):
        utility, inverse = lambda C: weight * jnp.log(C), lambda W: weight / W
        return optimal_savings(nodes, future(nodes), jnp.asarray(resources), utility, inverse)[1]

    spent = np.log(np.maximum(resources[:, None] - dense, 1e-300))
    worth = spent + np.asarray(future(dense))
    assert_allclose(jax.jit(value)(1.0), worth.max(axis=1), atol=0.01)
    # By the envelope theorem, the slope in utility's weight is utility.
    slope = jax.jit(jax.grad(lambda weight: value(weight).mean()))(1.0)
    assert_allclose(slope, spent[np.arange(80), worth.argmax(axis=1)].mean(), atol=0.01)


class Claimant(hhjax.Model):
    def declare(self):
        household = hhjax.Household(
            assets=hhjax.Assets("A", 12 * np.linspace(0, 1, 200) ** 2, resources=after_an_asset_test),
            utility=lambda C: jnp.log(C),
            consumption_range=(0.05, 100),
        )
        return hhjax.Economy(periods=8, discount=0.98, household=household, initial=lambda draw: {"A": 1.0})


def test_a_life_under_an_asset_test_matches_brute_force():
    dense = np.linspace(0, 12, 1201)
    resources, values = np.asarray(after_an_asset_test(dense)), np.zeros_like(dense)
    for _ in range(8):
        worth = np.log(np.maximum(resources[:, None] - dense, 1e-300)) + 0.98 * values
        values, consumption = worth.max(axis=1), resources - dense[worth.argmax(axis=1)]
    found = hhjax.solve(Claimant()).at(t=0, A=dense[:1000])
    # The kink at A = 1 lies within a cell of 0.035, which costs up to that much in each period.
    assert_allclose(found["V"], values[:1000], atol=0.03)
    assert np.mean(np.abs(found["C"] / consumption[:1000] - 1)) < 0.03


def test_one_level_of_resources_may_be_a_number():
    nodes = jnp.linspace(0, 5, 200)
    saved, _ = optimal_savings(nodes, 0.9 * jnp.log(1 + nodes), 3.0, jnp.log, lambda W: 1 / W)
    assert saved.shape == () and abs(saved - (0.9 * 3 - 1) / 1.9) < 1e-3
