"""Many cases at once on the host, against NumPy on each case alone."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from eqjax.backend import linalg
from eqjax.backend.host.control import on_host, over_last_axis, together
from eqjax.backend.kernels import Kernel
from eqjax.backend.namespace import take, unless, vmap, while_loop, xp
from eqjax.backend.precision import float64
from eqjax.backend.sums import sum_by
from tests.helpers import compilations

RANDOM = np.random.default_rng(0)
FIXED = RANDOM.normal(size=(3, 3))
INDEX = np.array([2, 0, 2])

# Each takes the array library, and two arrays [2, 3, 3]. There are three cases too, so that a mix-up has no excuse.
EXPRESSIONS = {
    "broadcasting": lambda lib, a, b: FIXED[0] - a[0, :, :1] * b / (2 + FIXED**2) + 2 ** a.sum(),
    "choosing": lambda lib, a, b: lib.where((a > 0) & ~(b >= FIXED), lib.maximum(a, FIXED), lib.exp(-b)),
    "reducing": lambda lib, a, b: a.sum((0, -1)) + b.max(-2, keepdims=True).min(0) + a.mean() + (a > 1).any(1)[0],
    "products": lambda lib, a, b: a @ b + FIXED @ a.mT + b[:, :1] @ FIXED + a[..., :1] @ b[:, :1],
    "vectors": lambda lib, a, b: a @ FIXED[0] + b[0, 0] @ a + a[0, 0] @ b[1, 1],
    "large products": lambda lib, a, b: a.reshape(18, 1) * b.reshape(1, 18) @ (b.ravel()[:, None] + a.ravel()),
    "empty products": lambda lib, a, b: FIXED[:, :0] @ a[0, :0] + b[..., :0] @ FIXED[:0] + a[..., :0] @ b[:, :0],
    "indexing": lambda lib, a, b: a[..., INDEX, ::-1] + b[:, INDEX[:, None], INDEX] + a.T[None, 0, 0, 1],
    "joining": lambda lib, a, b: lib.concatenate([lib.stack([a[0], FIXED], -1), lib.moveaxis(b, 0, -1)], 1),
    "padding": lambda lib, a, b: lib.append(lib.pad(a, ((0, 1), (2, 0), (1, 1))), lib.diff(lib.sort(b[0, 0]))),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_an_expression_gives_each_case_what_numpy_does(name):
    arrays = RANDOM.normal(size=(2, 2, 3, 3, 3))
    found = over_last_axis(lambda pair: EXPRESSIONS[name](xp, *pair), tuple(arrays), 3)
    for case in range(3):
        assert_allclose(found[..., case], EXPRESSIONS[name](np, *arrays[..., case]), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("count", [4, 5_000])
def test_sums_and_entries_by_an_index(count):
    values, index, picks = RANDOM.normal(size=(9, 3)), RANDOM.integers(4, size=9), RANDOM.integers(9, size=(5, 3))
    sums, taken = over_last_axis(lambda own: (sum_by(own[0], index, count), take(*own)), (values, picks), 3)
    assert_allclose(sums[:4], [values[index == each].sum(0) for each in range(4)], atol=1e-12)
    assert_array_equal(taken, np.take_along_axis(values, picks, 0))


def test_a_case_cannot_decide_for_the_others():
    for misuse in (lambda x: 1 if x > 0 else 0, np.asarray):
        with pytest.raises(TypeError, match="cases"):
            over_last_axis(misuse, np.array([1.0, -1.0]), 2)


def test_finished_cases_leave_a_loop_and_keep_their_places():
    sizes = []

    def halvings(pair):
        start, floor = pair

        def advance(state):
            sizes.append(state[0].values.size)
            return state[0] / 2, state[1] + 1

        return while_loop(lambda state: state[0] > floor, advance, (start, np.int64(0)))

    left, steps = over_last_axis(halvings, (np.array([8.0, 1, 64, 3]), np.array([1.0, 1, 4, 2])), 4)
    assert left.tolist() == [1, 1, 4, 1.5] and steps.tolist() == [3, 0, 4, 1]
    assert sizes == [3, 2, 2, 1]


def test_a_map_within_a_loop_within_cases():
    def powers_beyond(bound):
        def beyond(base):
            return while_loop(lambda power: power <= bound, lambda power: power * base, base)

        return unless(bound < 0, np.zeros(2), lambda: vmap(beyond, np.array([2.0, 3.0])))

    assert over_last_axis(powers_beyond, np.array([5.0, -1, 30]), 3).T.tolist() == [[8, 9], [0, 0], [32, 81]]


def test_arguments_of_several_shapes_keep_their_order():
    calls = []
    arguments = [(RANDOM.normal(size=size), FIXED) for size in (2, 3, 2, 3, 1)]
    found = together(lambda x, shared: calls.append(type(shared)) or x.sum() * shared, arguments)
    assert_allclose(found, [x.sum() * FIXED for x, _ in arguments])
    assert calls == [np.ndarray] * 3


@pytest.mark.parametrize("size", [1, 2, 3, 6, 20])
def test_one_bad_matrix_spoils_no_other(size):
    factors = RANDOM.normal(size=(3, size, size + 3))
    matrices = factors @ factors.mT * np.array([1, -1, 1])[:, None, None]
    routines = linalg.inverse_and_logdet, linalg.positive_inverse, linalg.general_inverse
    found = together(lambda matrix: [routine(matrix) for routine in routines], [(each,) for each in matrices])
    for matrix, (covariance, repaired, general), is_bad in zip(matrices, found, (False, True, False), strict=True):
        assert np.isnan(covariance[1]) == is_bad != repaired[2]
        assert np.linalg.eigvalsh(repaired[0])[0] > 0
        for inverse, logdet, *_ in (general,) if is_bad else (covariance, repaired, general):
            assert_allclose(inverse, np.linalg.inv(matrix), rtol=1e-8, atol=1e-11)
            assert_allclose(logdet, np.linalg.slogdet(matrix)[1], atol=1e-11)


@pytest.mark.parametrize("size", [1, 2**12, 2**20])
@float64()
def test_a_kernel_is_compiled_once_for_any_cases(size):
    kernel = Kernel(lambda matrix, own: {"image": matrix @ own[0], "sine": jnp.sin(own[1])})
    vectors, angles, matrices = RANDOM.normal(size=(600, 3)), RANDOM.normal(size=600), RANDOM.normal(size=(4, 3, 3))

    def call(matrix, vector, angle):
        return kernel.at(size, matrix, (vector, angle))

    with compilations() as names:
        with on_host():
            alone = call(FIXED, vectors[0], angles[0])
        many = together(call, [(FIXED, *own) for own in zip(vectors, angles, strict=True)])
        unlike = together(call, [(matrix, vectors[0], angles[0]) for matrix in matrices])
    assert len(names) == 1
    assert_allclose([each["image"] for each in (alone, *many)], vectors[[0, *range(600)]] @ FIXED.T)
    assert_allclose([each["sine"] for each in many], np.sin(angles))
    assert_allclose([each["image"] for each in unlike], matrices @ vectors[0])
