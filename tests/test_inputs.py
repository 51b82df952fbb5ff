"""Lists, frames, masks, sparse formats and wide integers are read alike, whoever receives them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental import sparse as jax_sparse
from scipy import sparse

import extranewton_jax as xn
from tests.test_contract import enable_x64

CENTRE = np.array([1.0, -2, 3])
X = np.array([[0.0, 2, 0], [1, 0, 0], [0, 0, 0], [3, 0, 4]])


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def mean_distance(x, rows):
    return jnp.mean((x - rows) ** 2)


@pytest.mark.parametrize(
    "start", [[0.0, 0, 0], [0, 0, 0], [0.0] * 3, pd.Series([0.0] * 3)], ids=str
)
def test_a_start_written_as_a_list_or_a_series(start):
    method = xn.extra_newton(xn.oracles.exact(distance, (CENTRE,)))
    assert method.init(start).params.shape == (3,)
    np.testing.assert_allclose(xn.minimize(distance, start, args=(CENTRE,)).params, CENTRE)


def test_a_list_stays_a_pytree_for_a_function_that_takes_it_as_one():
    def f(pair, targets):
        assert type(pair) is type(targets) is list
        return sum((a - b) ** 2 for a, b in zip(pair, targets, strict=True))

    found = xn.minimize(f, [0.0, 0.0], args=([1, 2.5],)).params
    assert type(found) is list
    np.testing.assert_allclose(found, [1, 2.5])


def test_the_leaf_that_is_no_float_is_the_one_named():
    with pytest.raises(TypeError, match=r"params\['b'\] must be a real floating.*got int"):
        xn.minimize(lambda p: p["a"] ** 2, {"a": 1.0, "b": 0})


@pytest.mark.parametrize("form", [list, tuple, pd.Series, np.ma.array, sparse.coo_array])
def test_the_numbers_of_sets_penalties_and_arguments(form):
    start = {"w": np.full(3, 2.0)}
    box = xn.sets.Box({"w": form([0, 3, 0])}, {"w": form([1.0, 4, 2**40])})
    np.testing.assert_allclose(box.project(start)["w"], [1, 3, 2])
    np.testing.assert_allclose(xn.sets.Ball(1, form([2, 2, 0])).project(start["w"]), [2, 2, 1])
    penalty = xn.penalties.L1(form([1.0, 0, 8]))
    centre = CENTRE if form is sparse.coo_array else form(CENTRE)
    found = xn.minimize(distance, np.zeros(3), penalty=penalty, args=(centre,)).params
    np.testing.assert_allclose(found, [0.5, -2, 0], atol=1e-12)


@pytest.mark.parametrize("form", [np.ndarray.tolist, pd.DataFrame])
def test_rows_of_data(form):
    for make in (xn.oracles.minibatch, xn.oracles.finite_sum):
        assert make(mean_distance, form(X), 4).objective(CENTRE) == mean_distance(CENTRE, X)


SPARSE = {
    **{
        name: getattr(sparse, f"{name}_array")
        for name in ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"]
    },
    **{name: getattr(jax_sparse, name).fromdense for name in ["BCOO", "BCSR", "COO", "CSR", "CSC"]},
    "padded CSR": lambda X: jax_sparse.CSR.fromdense(X, nse=7),
}


@pytest.mark.parametrize("name", SPARSE)
def test_every_sparse_format(name):
    given, y = SPARSE[name](X), np.arange(4.0)
    right = np.mean((X @ CENTRE - y) ** 2) / 2
    assert xn.problems.least_squares(given, y).value(CENTRE) == pytest.approx(right)
    oracle = xn.oracles.exact(lambda x, A: jnp.mean((A @ x - y) ** 2) / 2, (given,))
    assert oracle.value(CENTRE) == pytest.approx(right)
    np.testing.assert_array_equal(xn.sets.Polyhedron(given, None, 1).A, X)
    for make in (xn.oracles.minibatch, xn.oracles.finite_sum):
        with pytest.raises(TypeError, match="dense arrays"):
            make(mean_distance, given, 2)


def in_optax(batch):
    opt = xn.transforms.extra_newton(value_fn=distance)
    return opt.update(CENTRE, opt.init(CENTRE), CENTRE, centre=batch)


AS_GIVEN = {
    "args": lambda v: xn.oracles.exact(distance, (v,)),
    "stochastic": lambda v: xn.oracles.stochastic(distance, ({"rows": v},)),
    "minibatch": lambda v: xn.oracles.minibatch(distance, v, 2),
    "finite_sum": lambda v: xn.oracles.finite_sum(distance, (v, v)),
    "start": lambda v: xn.minimize(distance, {"x": CENTRE, "v": v}),
    "optax": in_optax,
}
AS_FLOATS = {
    "box": lambda v: xn.sets.Box(None, v),
    "ball": lambda v: xn.sets.Ball(1.0, v),
    "rows": lambda v: xn.sets.Polyhedron([v, v], 0, 1),
    "ends": lambda v: xn.sets.Polyhedron(np.eye(3), None, v),
    "l1": xn.penalties.L1,
    "targets": lambda v: xn.problems.least_squares(np.eye(3), v),
}


@pytest.mark.parametrize("name", AS_GIVEN | AS_FLOATS)
def test_masked_entries_are_refused(name):
    with pytest.raises(ValueError, match="masked entries"):
        (AS_GIVEN | AS_FLOATS)[name](np.ma.masked_equal([1.0, 999, 2], 999))


@pytest.mark.parametrize("name", AS_GIVEN | AS_FLOATS)
def test_an_integer_never_wraps(name):
    wide = np.array([1, 2**32 + 5, 2])
    with enable_x64(False):
        if name in AS_GIVEN:
            with pytest.raises(ValueError, match="holds 4294967301, which int32 cannot"):
                AS_GIVEN[name](wide)
        else:
            leaves = jax.tree.leaves(jax.device_put(AS_FLOATS[name](wide)))
            assert any((leaf == 2.0**32).any() for leaf in leaves)
