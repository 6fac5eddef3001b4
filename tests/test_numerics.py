import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hhjax import crra
from hhjax.household import (
    allocate,
    choose,
    expect,
    gauss_hermite,
    invert_marginal_utility,
    transition_matrix,
)
from hhjax.numerics.curves import interpolate_curve, slopes
from hhjax.numerics.interpolation import (
    at_node,
    cubic_stencil,
    interpolate,
    linear_stencil,
    picks,
    simplex,
    split_position,
)
from hhjax.numerics.logarithm import log
from hhjax.numerics.octaves import octaves
from hhjax.numerics.partials import by_partials
from hhjax.numerics.quantiles import quantile


def test_the_vectorised_log_matches_numpy():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 5000), np.linspace(0.5, 2, 5000)])
    assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15, atol=1e-16)
    assert np.isnan(log(jnp.array(np.nan)))


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_the_vectorised_log_has_second_derivatives_inside_a_loop(outer):
    looped = lambda f: lambda x: jax.lax.scan(lambda y, _: (f(3 + y) ** 2, None), x, length=3)[0]
    found, expected = (jax.jit(outer(jax.grad(looped(f))))(0.7) for f in (log, jnp.log))
    assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_position_splits_as_numpys_floor_does(dtype):
    position = np.concatenate([np.arange(-2, 12, 0.25), [-1e30, 99_999.5, 1e30]]).astype(dtype)
    for last in (9, 2**17):
        whole, rest = jax.jit(split_position, static_argnums=1)(position, last)
        expected = np.clip(np.floor(position), 0, last)
        np.testing.assert_array_equal(whole, expected)
        np.testing.assert_array_equal(rest, position - expected)


def test_picks_read_and_differentiate_as_indexing_does():
    table, first = jnp.arange(24.0).reshape(8, 3) ** 2, np.array([[0, 5], [5, 2]])
    total = lambda read: lambda x: jnp.sum(jnp.sin(jnp.stack(read(x))))
    ours, plain = total(lambda x: picks(x, first, [0, 2])), total(lambda x: [x[first], x[first + 2]])
    assert ours(table) == plain(table)
    assert_allclose(jax.grad(ours)(table), jax.grad(plain)(table))


@pytest.mark.parametrize(
    ("low", "high", "dtype"),
    [(0.9, 1.1, np.float64), (1e-70, 1e9, np.float64), (1e-5, 3e6, np.float32), (1e-30, 1e30, np.float32)],
)
def test_a_grid_in_octaves_spans_its_range_and_locates_points(low, high, dtype):
    grid, nodes = octaves(jnp.asarray(low, dtype), jnp.asarray(high, dtype), 2048)
    nodes, x = np.asarray(nodes), np.geomspace(low, high, 5000).astype(dtype)
    assert len(np.unique(nodes)) >= 1024 and np.all(np.diff(nodes) >= 0)
    cell, share = map(np.asarray, grid.locate(jnp.asarray(x)))
    assert_allclose((1 - share) * nodes[cell] + share * nodes[cell + 1], x, rtol=1e-6)
    beyond = grid.locate(jnp.array([0, -0.0, np.inf], dtype))[0]
    assert beyond.tolist() == [0, 0, cell[-1]]


@pytest.mark.parametrize("count", [4, 9, 70])
def test_cubic_stencils_are_exact_for_cubics_and_linear_beyond(count):
    nodes, cubic = np.linspace(0, 1, count) ** 2 * 5, np.polynomial.Polynomial([1, -2, 0.5, 0.3])
    x, y = np.linspace(-1, 6, 57), cubic(nodes)
    ends = [np.polyval(np.polyfit(nodes[cell], y[cell], 1), x) for cell in (slice(2), slice(-2, None))]
    got = jax.jit(lambda nodes: interpolate(jnp.asarray(y), [cubic_stencil(nodes, jnp.asarray(x))]))(nodes)
    assert_allclose(got, np.select([x < 0, x > 5], ends, cubic(x)), atol=1e-9)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev, jax.hessian])
@pytest.mark.parametrize("moving", [(0,), (1,), (2,), (0, 1, 2)])
def test_interpolation_has_the_derivatives_of_a_function_that_it_fits_exactly(mode, moving):
    nodes, rows = jnp.array([0.0, 1.0, 3.0, 4.0, 6.0]), jnp.array([[2], [0], [1]])

    def exact(a, x, y, row=rows):
        return jnp.stack([a**2 * x**3 * y + row, jnp.sin(a) * x * (y - row)], axis=-1)

    def interpolated(a, x, y):
        table = exact(a, *jnp.meshgrid(nodes, nodes, jnp.arange(3), indexing="ij"))
        return interpolate(table, [cubic_stencil(nodes, x), linear_stencil(nodes, y), at_node(rows)])

    point = 0.7, jnp.array([0.5, 3.3]), jnp.array([[0.2], [5.0], [7.0]])
    found, expected = (jax.jit(mode(f, moving))(*point) for f in (interpolated, exact))
    jax.tree.map(lambda x, y: assert_allclose(x, y, atol=1e-10), found, expected)


def test_a_simplex_is_exact_for_planes():
    rng, nodes = np.random.default_rng(0), jnp.array([0.0, 1.0, 3.0, 4.0])
    points, tilt = rng.integers(0, 17, (3, 200)) / 4, np.array([2.0, -1.0, 0.5])
    table = np.tensordot(tilt, np.meshgrid(nodes, nodes, nodes, indexing="ij"), 1).ravel()
    corners = jax.jit(lambda: simplex([linear_stencil(nodes, jnp.asarray(x)) for x in points], [16, 4, 1]))()
    assert_allclose(sum(w * table[np.asarray(row)] for row, w in corners), tilt @ points, atol=1e-12)
    assert all(np.min(w) >= 0 for _, w in corners)


@pytest.mark.parametrize(
    ("money", "utils"), [(1, 1), (1e-4, 1e-3), (1e-4, 1e12), (1e6, 1e-10), (1e6, 1e6), (1e12, 1e12)]
)
def test_float32_slopes_and_their_derivatives_hold_in_any_units(money, utils):
    # With evenly spaced logs, both secants of a logarithm give its slope times one known factor.
    nodes, ratio = money * 1.5 ** np.arange(12.0), 1.5
    exact = utils / nodes * np.log(ratio) * (ratio + 1) / (2 * (ratio - 1))
    values = jnp.asarray(utils * np.log(nodes / money), jnp.float32)
    found, moved = jax.jvp(lambda y: slopes(jnp.asarray(nodes, jnp.float32), y), (values,), (values,))
    assert found.dtype == jnp.float32
    assert_allclose(found[1:-1], exact[1:-1], rtol=1e-5)
    assert_allclose(moved, found, rtol=1e-4)


def test_curves_stay_monotone_beside_a_very_low_value():
    nodes = jnp.array([0.0, 1, 2, 4, 8])
    values = jax.jit(interpolate_curve)(
        nodes, jnp.array([-500.0, -3, -2, -1.2, -0.7]), jnp.linspace(0, 20, 801)
    )
    assert np.all(np.diff(values) > 0)


def test_expectations_match_lognormal_moments():
    nodes, shock = jnp.linspace(0, 10, 12), lambda x, z: x * jnp.exp(0.1 * z)
    values = jnp.ones((3, 1, 2)) * nodes[:, None] ** 3
    got = jax.jit(lambda: expect(transition_matrix(nodes[:6], nodes, shock, gauss_hermite(9)), values, 1))()
    assert_allclose(got[1, :, 0], nodes[:6] ** 3 * np.exp(0.045), atol=1e-10)


@pytest.mark.parametrize("count", [25, 49, 97, 241])
@pytest.mark.parametrize("copies", [1, 5])
def test_shocks_that_land_on_nodes_take_those_nodes_values(count, copies):
    # XLA's usual code generator rounds x + sigma z in one way in some kernels, and in another in others.
    usual = {"xla_cpu_use_fusion_emitters": True, "xla_backend_optimization_level": 3}
    nodes, rule = np.linspace(-3, 3, count), (np.arange(-5.0, 6) / 0.4 / 4, np.full(11, 1 / 11))
    matrix = lambda sigma, now, later: transition_matrix(now, later, lambda x, z: x + sigma * z, rule)
    now = np.tile(np.linspace(-1.5, 1.5, 7), copies)
    got = jax.jit(matrix, compiler_options=usual)(0.4, now, nodes)
    reached = now[:, None, None] + 0.4 * rule[0][None, :, None]
    on_a_node = np.isclose(reached, nodes[None, None], rtol=0, atol=1e-12)
    assert_allclose(got, on_a_node.mean(axis=1), atol=1e-12)


def test_logit_choice_matches_simulated_taste_shocks():
    values, scale = np.array([1.0, 1.3, 0.2]), 0.5
    drawn = values + scale * (np.random.default_rng(0).gumbel(size=(400_000, 3)) - np.euler_gamma)
    choice = choose(jnp.asarray(values), scale)
    assert_allclose(choice.value, drawn.max(axis=1).mean(), atol=4e-3)
    assert_allclose(choice.probabilities, np.bincount(drawn.argmax(axis=1)) / len(drawn), atol=3e-3)
    assert choose(jnp.asarray(values)).probabilities.tolist() == [0, 1, 0]
    assert jax.grad(lambda v: choose(v).value)(values).tolist() == [0, 1, 0]


def test_allocation_and_its_derivative_match_the_closed_form():
    def her_share(mu):
        objective = lambda x: mu * crra(x["w"], 2.5) + (1 - mu) * crra(x["m"], 2.5)
        found = allocate(objective, {("w", "m"): 3.0})
        return found.amounts["w"] / 3, found.marginal[0]

    exact = lambda mu: 1 / (1 + (1 / mu - 1) ** 0.4)
    (share, marginal), slope = jax.jit(lambda mu: (her_share(mu), jax.grad(lambda m: her_share(m)[0])(mu)))(
        0.3
    )
    assert_allclose(share, exact(0.3), rtol=1e-10)
    assert_allclose(marginal, (0.3**0.4 + 0.7**0.4) ** 2.5 * 3**-2.5, rtol=1e-10)
    assert_allclose(slope, jax.grad(exact)(0.3), rtol=1e-8)


def test_allocation_finds_corners():
    split = jax.vmap(lambda C: allocate(lambda x: jnp.log(x["a"]) + jnp.log(1 + x["b"]), {("a", "b"): C}))
    C = np.array([0.01, 0.5, 0.99, 1.01, 3.0])
    found = jax.jit(split)(C)
    assert found.converged.all()
    assert_allclose(found.amounts["b"], np.maximum(C - 1, 0) / 2, atol=1e-9)


def test_the_inverse_is_exact_for_crra_and_close_otherwise():
    C, wide = jnp.geomspace(0.1, 20, 25), np.geomspace(1e-3, 1e3, 99)
    marginal = lambda C: C**-2.5 + C**-1.5
    inverse = jax.jit(invert_marginal_utility)(C, jnp.stack([C**-3, marginal(C)]))
    assert_allclose(inverse(wide**-3), wide, rtol=1e-9)
    inside = np.geomspace(0.1, 5, 99)
    assert_allclose(inverse(marginal(inside), 1), inside, rtol=1e-4)


def test_quantiles_are_exact_and_move_like_the_distribution():
    z = np.random.default_rng(0).normal(size=200_001)
    weight = (np.arange(len(z)) % 3 > 0).astype(float)
    find = jax.jit(jax.value_and_grad(lambda s, p: quantile(s * z, jnp.asarray(weight), p, jnp.array(0.01))))
    for share in (0.0, 0.1, 0.9, 1.0):
        assert find(2.0, share)[0] == np.quantile(2 * z[weight > 0], share, method="inverted_cdf")
    assert_allclose(find(2.0, 0.9)[1], 1.2816, rtol=0.01)


def test_crra_is_smooth_through_log_utility():
    assert_allclose([crra(2.0, rho) for rho in (1 - 1e-7, 1, 1 + 1e-7)], np.log(2), rtol=1e-7)
    assert_allclose(jax.grad(crra, 1)(2.0, 1.0), -(np.log(2) ** 2) / 2)
    assert_allclose(crra(2.0, 3.0), -1 / 8)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("moving", [(0,), (1,), (0, 1)])
def test_a_formula_has_the_same_derivatives_by_its_partials(mode, moving):
    def formula(x, ends, power):
        return jnp.where(x > 0, ends[0] * x**power, jnp.sin(x * ends[1]))

    rng = np.random.default_rng(0)
    arguments = (rng.normal(size=(4, 1)), (rng.normal(size=3), 0.7), jnp.array([1, 2, 3]))
    found, plain = (jax.jit(mode(f, moving))(*arguments) for f in (by_partials(formula), formula))
    jax.tree.map(lambda x, y: assert_allclose(x, y, atol=1e-14), found, plain)


@pytest.mark.parametrize(("count", "points"), [(2, 5), (12, 50), (12, 5000), (33, 5000)])
def test_each_search_for_a_cell_agrees_with_numpy(count, points):
    rng = np.random.default_rng(0)
    nodes = np.sort(rng.normal(size=count))
    x = np.concatenate([nodes, 2 * rng.normal(size=points)])
    expected = np.clip(np.searchsorted(nodes, x, side="right") - 1, 0, count - 2)
    np.testing.assert_array_equal(linear_stencil(nodes, x).start, expected)
