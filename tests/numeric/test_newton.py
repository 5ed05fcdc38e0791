import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from symcat.numeric.functions import Affine
from symcat.numeric.newton import maximise
from symcat.numeric.optimality import Objective, examine
from symcat.numeric.starts import middle_of_polytope

SQUARE = Affine(np.array([0.0, 0, 1, 1]), np.vstack([np.eye(2), -np.eye(2)]))


def quadratic(matrix, linear):
    return Objective(
        lambda x: linear @ x - x @ matrix @ x / 2, lambda x: linear - matrix @ x, lambda x: matrix
    )


@given(st.integers(0, 10_000))
def test_non_negative_least_squares_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    design, response = rng.normal(size=(9, 5)), rng.normal(size=9)
    objective = quadratic(design.T @ design, design.T @ response)
    found = maximise(objective, Affine(np.zeros(5), np.eye(5)), np.ones(5))[-1]
    expected = nnls(design, response)[0]
    np.testing.assert_allclose(found, expected, atol=1e-10)
    np.testing.assert_array_equal(found == 0, expected == 0)


def test_a_saddle_is_not_a_maximum_and_is_left():
    saddle, centre = quadratic(np.diag([1.0, -1]), np.array([0.5, -0.5])), np.array([0.5, 0.5])
    assert not examine(saddle, SQUARE, centre).is_maximum
    end = maximise(saddle, SQUARE, centre)[-1]
    assert examine(saddle, SQUARE, end).is_maximum
    assert end[1] in (0, 1)


def test_a_side_with_the_wrong_multiplier_is_not_a_maximum():
    bowl = quadratic(np.eye(2), np.array([0.5, 0.5]))
    assert not examine(bowl, SQUARE, np.array([0.0, 0.5])).is_maximum


def test_the_end_of_a_ridge_is_flat_and_not_held():
    ridge = quadratic(np.ones((2, 2)), np.array([0.5, 0.5]))
    geometry = examine(ridge, SQUARE, np.array([0.0, 0.5]))
    assert (geometry.is_maximum, geometry.active.any(), geometry.flat.shape[1]) == (True, False, 1)


def test_the_middle_of_a_thin_polytope_avoids_the_sides_it_can():
    matrix, offset = np.vstack([SQUARE.matrix, [-1, 0]]), np.append(SQUARE.offset, 0)
    np.testing.assert_allclose(middle_of_polytope(matrix, offset), [0, 0.5])
    assert middle_of_polytope(matrix, np.append(SQUARE.offset, -0.1)) is None
