import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from support import VALUE_METHODS, quadratic

import sa_control as sa
from sa_control.core.optim.papers.methods import METHODS
from sa_envs.functions import FourthOrder, Quadratic


def recorded(f):
    def wrapped(x):
        wrapped.points.append(x.copy())
        return f(x)

    wrapped.points = []
    return wrapped


@pytest.mark.parametrize("algo", ["auto", *VALUE_METHODS])
@pytest.mark.parametrize(("factor", "offset"), [(1e-5, 0), (1e5, 0), (1, 1e8)])
def test_every_method_converges_with_no_gains(algo, factor, offset):
    f, rng = quadratic(4)[0], np.random.default_rng(0)
    noisy = recorded(lambda x: factor * (f(x) + 0.05 * rng.normal()) + offset)
    found = sa.minimize(noisy, np.zeros(4), algo, 2000, seed=0)
    assert f(found.x) < 0.1 * f(np.zeros(4))
    assert found.nfev == len(noisy.points) <= 2000
    assert found.gains["noise"] == pytest.approx(0.05 * factor, rel=0.9)


@pytest.mark.parametrize(("make", "published"), [(Quadratic, 2.24e-6), (FourthOrder, 1.48e-2)])
def test_defaults_beat_the_best_published_error(make, published):
    env, errors = make(10, 0.001), []
    for seed in range(5):
        env.reset(seed=seed)
        errors.append(env.nmse(sa.minimize(env.measure, env.x0, budget=2000, seed=seed, vectorized=True).x))
    assert np.mean(errors) < published


@pytest.mark.parametrize("algo", ["auto", "2rdsa-lex-dp", "2rdsa-perm2-dp"])
def test_newton_methods_follow_a_curved_valley(algo):
    assert sa.minimize(scipy.optimize.rosen, [-1.2, 1], algo, seed=0).x == pytest.approx([1, 1], abs=1e-3)


@given(st.sampled_from(VALUE_METHODS), st.integers(25, 300), st.sampled_from([1e-9, 0.3, 50]), st.booleans())
def test_f_is_never_called_outside_the_bounds_or_the_budget(algo, budget, width, fixed_gains):
    low, high = np.array([0.1, 2, -9 if fixed_gains else -np.inf]), np.array([0.1 + width, 2, 0.7])
    f = recorded(quadratic(3)[0])
    gains = {"step_size": 0.05} if fixed_gains else {}
    found = sa.minimize(f, [0.1, 2, 0.7], algo, budget, scipy.optimize.Bounds(low, high), seed=budget, **gains)
    points = np.array([*f.points, found.x])
    assert ((low <= points) & (points <= high)).all()
    assert found.nfev == len(f.points) <= budget


@pytest.mark.parametrize("algo", ["1spsa", "2spsa", "2rdsa-simplex-dp", "2rdsa-perm-dp"])
def test_an_optimum_on_the_boundary_is_found(algo):
    f, bounds = quadratic(4)[0], [(0, 0.5)] * 4
    best = scipy.optimize.minimize(f, np.zeros(4), bounds=bounds).x
    assert sa.minimize(f, np.full(4, 0.25), algo, bounds=bounds, seed=0).x == pytest.approx(best, abs=0.06)


def test_as_a_scipy_method():
    seen = []
    found = scipy.optimize.minimize(
        lambda x, a: np.sum((x - a) ** 2),
        [0.0, 0.0],
        args=(3,),
        method=sa.minimize,
        bounds=[(None, 1), (None, None)],
        callback=seen.append,
        tol=1e-6,
        options={"budget": 900, "seed": 0},
    )
    assert isinstance(found, scipy.optimize.OptimizeResult)
    assert found.x == pytest.approx([1, 3], abs=1e-3)
    assert len(seen) == found.nit and "tol" in found.message


def test_shared_seeds_cancel_noise():
    def f(x, seed):
        return x @ x + 100 * np.random.default_rng(seed).normal()

    assert np.abs(sa.minimize(f, [1.0, 1.0], "1spsa", 400, seed=0).x).max() < 1e-3
    assert np.abs(sa.minimize(f, [1.0, 1.0], "1spsa", 400, seed=0, paired=False).x).max() > 1e-2


def test_infinity_is_the_worst_value_and_nan_is_an_error():
    found = sa.minimize(lambda x: np.inf if x[0] < 0.95 else np.sum((x - 2) ** 2), [1.0, 1.0], seed=0)
    assert found.x == pytest.approx([2, 2], abs=0.01)
    with pytest.raises(sa.UsageError, match="returned nan"):
        sa.minimize(lambda x: np.nan, [1.0])


@pytest.mark.parametrize("algo", ["1sg", "2sg", "auto"])
def test_noisy_gradients_and_roots(algo):
    (f, hessian, best), rng = quadratic(3), np.random.default_rng(0)
    found = sa.minimize(f, np.zeros(3), algo, jac=lambda x: hessian @ (x - best) + 0.1 * rng.normal(size=3), seed=0)
    assert found.x == pytest.approx(best, abs=0.05)
    assert found.nfev + found.njev <= 2001
    system = np.array([[2.0, 3, 0], [-1, 2, 1], [0, -2, 3]])
    found = sa.minimize(None, np.zeros(3), algo, jac=lambda x: system @ (x - best) + 0.01 * rng.normal(size=3), seed=0)
    assert found.x == pytest.approx(best, abs=0.05)
    assert algo == "1sg" or found.hess == pytest.approx(system, abs=0.5)


def test_a_root_that_no_descent_would_find():
    system = np.array([[0.0, 1], [-2, -1]])
    assert sa.minimize(None, [1.0, 1.0], "2sg", jac=system.dot, seed=0).x == pytest.approx([0, 0], abs=1e-3)


def test_aliases_and_case():
    for method in METHODS.values():
        for name in (method.name, *method.aliases):
            assert sa.optimizer(name.upper(), [0.0]).algo == method.name
