import itertools
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import hadamard
from support import drive, quadratic

import sa_control as sa
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.optim.papers import curvature, directions
from sa_control.core.optim.papers.directions import Draw
from sa_control.core.optim.papers.estimators import FourPoint, GradientDifference, OneSided, TwoSided
from sa_control.core.optim.papers.hessian import newton_direction
from sa_control.core.optim.papers.lexicographic import Lexicographic

STREAM = Stream(0, Purpose.DIRECTIONS)
H3 = np.array([[2.0, 1, 0], [1, 4, -1], [0, -1, 6]])


def cycle(source, count):
    return np.concatenate([source.draw(index).vectors for index in range(count)])


@given(st.sampled_from(["2rdsa-lex-dp", "2rdsa-simplex-dp", "2rdsa-perm-dp"]), st.integers(1, 8), st.integers(1, 12))
def test_whole_cycles_are_exact_on_a_quadratic(algo, size, rounds):
    f, hessian, best = quadratic(size, rounds)
    optimizer = drive(sa.optimizer(algo, np.ones(size), seed=0), f, rounds - 1)
    x = optimizer.x
    drive(optimizer, f, 1)
    assert optimizer.gradient == pytest.approx(hessian @ (x - best), abs=1e-9)
    assert optimizer.hessian == pytest.approx(np.diag(np.diag(hessian)) if "perm" in algo else hessian, abs=1e-9)


@pytest.mark.parametrize("size", range(1, 8))
def test_two_permutations_cover_the_matrix_in_half_n_updates(size):
    f, hessian, _ = quadratic(size)
    optimizer = drive(sa.optimizer("2rdsa-perm2-dp", np.ones(size)), f, max(1, size // 2))
    assert optimizer.hessian == pytest.approx(hessian, abs=1e-9)


@pytest.mark.parametrize(
    ("size", "form", "rows"), [(3, "full", 27), (3, "distinct", 8), (10, None, 243), (24, "array", 6561)]
)
def test_every_lexicographic_form_is_exact(size, form, rows):
    f, hessian, _ = quadratic(size)
    optimizer = sa.optimizer("2rdsa-lex-dp", np.ones(size), cycle=form)
    assert len(optimizer.ask().points) == 2 * rows + 1
    assert drive(optimizer, f, 1).hessian == pytest.approx(hessian, abs=1e-8)


def test_the_full_cycle_is_in_the_papers_order():
    assert Lexicographic(3, "full").draw(0).vectors.tolist() == [
        list(row) for row in itertools.product([-1, -1, 2], repeat=3)
    ]


def test_blocks_jacobi_and_the_printed_formula():
    def hessian(**options):
        return drive(sa.optimizer("2rdsa-lex-dp", np.ones(3), **options), lambda x: x @ H3 @ x / 2, 2).hessian

    printed = [[12.196, 0.074, 0], [0.074, 12.157, -0.074], [0, -0.074, 12.118]]
    assert hessian(printed_hessian=True) == pytest.approx(np.array(printed), abs=1e-3)
    assert hessian(jacobi=True) == pytest.approx(np.diag([2, 4, 6]))
    assert hessian(block=2) == pytest.approx(np.array([[2, 0, 0], [0, 4, -1], [0, -1, 6]]))


def expectation(estimator, outcomes, measure):
    x, delta, gradient, hessian = np.array([1.0, -1, 2]), np.array([0.3]), 0, 0
    for vectors, chance in outcomes:
        rows = Draw(np.array(vectors, dtype=float).reshape(-1, 3), np.ones(1))
        found = estimator.estimate(
            rows, delta, np.array([measure(x + offset) for offset in estimator.offsets(rows, delta)])
        )
        gradient, hessian = (
            gradient + chance * found.gradient,
            hessian + chance * (0 if found.hessian is None else found.hessian),
        )
    assert gradient == pytest.approx(H3 @ x)
    return hessian


def product(values, chances, count):
    for picks in itertools.product(range(len(values)), repeat=count):
        yield np.take(values, picks), np.take(chances, picks).prod()


def test_random_estimators_are_unbiased():
    def f(x):
        return x @ H3 @ x / 2

    signs = directions.bernoulli(3, STREAM)
    expectation(OneSided(signs), product([-1, 1], [0.5, 0.5], 3), f)
    assert expectation(FourPoint(signs, 0.7, False), product([-1, 1], [0.5, 0.5], 6), f) == pytest.approx(H3)
    assert expectation(
        GradientDifference(signs, True, False), product([-1, 1], [0.5, 0.5], 3), H3.dot
    ) == pytest.approx(H3)
    skewed = TwoSided(directions.asymmetric_bernoulli(3, STREAM, 0.5), curvature.from_moments)
    assert expectation(skewed, product([-1, 1.5], [0.6, 0.4], 3), f) == pytest.approx(H3)
    nodes, weights = np.polynomial.legendre.leggauss(3)  # exact for the fourth powers involved
    flat = TwoSided(directions.uniform(3, STREAM, 2.0), curvature.from_moments)
    assert expectation(flat, product(2 * nodes, weights / 2, 3), f) == pytest.approx(H3)


@pytest.mark.parametrize(
    "source",
    [
        directions.bernoulli(4, STREAM),
        directions.uniform(4, STREAM, 2.0),
        directions.asymmetric_bernoulli(4, STREAM, 1.0),
        directions.gaussian(4, STREAM),
        directions.sphere(4, STREAM),
    ],
)
def test_random_directions_have_their_stated_moments(source):
    drawn = cycle(source, 5000)
    assert drawn.mean() == pytest.approx(0, abs=0.04)
    assert [(drawn**2).mean(), (drawn**4).mean()] == pytest.approx([source.m2, source.m4], rel=0.07)


@given(st.integers(1, 20))
def test_cycles_match_their_definitions(size):
    two, one = directions.Hadamard(size, False), directions.Hadamard(size, True)
    assert np.array_equal(cycle(two, two.period), hadamard(2 ** int(np.ceil(np.log2(size))))[:, :size])
    assert np.array_equal(cycle(one, one.period), hadamard(2 ** int(np.ceil(np.log2(size + 1))))[:, 1 : size + 1])
    z = np.eye(size) - 1 / size + 1 / (size * np.sqrt(size + 1))
    assert cycle(directions.Circulant(size), size + 1) == pytest.approx(np.sqrt(size + 1) * np.c_[z, -z.sum(axis=1)].T)


@pytest.mark.parametrize("size", [1, 7, 300])
def test_a_rotating_frame_is_orthogonal_and_rotates(size):
    drawn = cycle(directions.RotatingFrame(size, STREAM), 2 * size)
    assert drawn[:size].T @ drawn[:size] == pytest.approx(size * np.eye(size), abs=1e-8)
    assert size == 1 or not np.allclose(drawn[:size], drawn[size:])


def test_the_hessian_error_falls_at_the_rate_of_theorem_8():
    f, hessian, _ = quadratic(3)
    b0, r, options = 0.5, 0.6, {"prior_hessian": 50}
    optimizer = sa.optimizer("2rdsa-lex-dp", np.ones(3), preset="paper", hessian_weight=b0, hessian_decay=r, **options)
    first = np.sum((50 * np.eye(3) - hessian) ** 2)
    ratios = [
        np.sum((drive(optimizer, f, 20).hessian - hessian) ** 2) / np.exp(-2 * b0 * n ** (1 - r) / (1 - r))
        for n in range(20, 201, 20)
    ]
    assert ratios == sorted(ratios, reverse=True)  # bounded, and tight:
    assert first < ratios[-1] > ratios[0] / 2


@pytest.mark.parametrize("algo", ["2spsa", "2rdsa-unif", "2rdsa-asymber"])
def test_feedback_removes_the_directions_own_error(algo):
    f, hessian, _ = quadratic(4)
    plain = drive(sa.optimizer(algo, np.ones(4), seed=0), f, 1500)
    fed = drive(sa.optimizer(algo, np.ones(4), seed=0, feedback=True, hessian_decay=0.501), f, 1500)
    assert np.abs(fed.hessian - hessian).max() < 1e-6 < 0.01 < np.abs(plain.hessian - hessian).max() < 1.5


def test_the_three_positive_definite_maps():
    matrix, gradient = np.array([[1.0, 2], [2, 1]]), np.array([1.0, 0])  # eigenvalues 3 and −1
    root = np.array([[2.0, 1], [1, 2]])
    assert newton_direction(matrix, gradient, "sqrt", 1e-9, True) == pytest.approx(np.linalg.solve(root, gradient))
    assert newton_direction(matrix, gradient, "shift", 0.5, True) == pytest.approx(
        np.linalg.solve(matrix + 1.5 * np.eye(2), gradient)
    )
    assert newton_direction(2 * matrix, gradient, "diagonal", 1e-9, True) == pytest.approx(gradient / 2)


@pytest.mark.parametrize("algo", ["1spsa", "1spsa-1h", "1rdsa-2c", "1rdsa-perm-dp", "1rdsa-lex-dp"])
def test_first_order_memory_is_linear_per_probe(algo):
    size = 100_000
    tracemalloc.start()
    optimizer = sa.optimizer(algo, np.ones(size), seed=0)
    points = optimizer.ask().points
    optimizer.tell(points.sum(axis=1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (25 + 4 * len(points)) * 8 * size
