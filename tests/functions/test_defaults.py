import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from support import drive, quadratic

import sa_control as sa
from sa_envs.functions import FourthOrder, Quadratic

DEFAULTS = ["auto", "1spsa", "2spsa", "2rdsa-lex-dp"]


def sphere(x):
    return float(np.sum((x - 2) ** 2))


@given(st.sampled_from(DEFAULTS), st.integers(0, 10**6), st.sampled_from([20, 60, 300]))
def test_the_answer_is_never_worse_than_the_start(algo, seed, budget):
    rng = np.random.default_rng(seed)
    units, start = 10.0 ** rng.integers(-3, 4, 3), rng.normal(size=3)

    def rough(x):
        return float(np.sum(np.log1p((x / units) ** 2) + np.sin(5 * x / units)))

    found = sa.minimize(rough, start * units, algo, budget, seed=seed)
    assert found.fun == rough(found.x) <= rough(start * units) and found.nfev <= budget
    assert found.success == (found.fun < rough(start * units)) or np.array_equal(found.x, start * units)


@pytest.mark.parametrize("algo", DEFAULTS)
@pytest.mark.parametrize("failure", [np.inf, 1e9])
def test_failed_measurements_are_survived(algo, failure):
    found = sa.minimize(lambda x: sphere(x) if x.sum() <= 2 else failure, [-1, 0.5], algo, seed=0)
    assert found.x.sum() <= 2 and found.fun < 4
    rng = np.random.default_rng(0)
    flaky = drive(sa.optimizer(algo, np.zeros(3), seed=0), lambda x: failure if rng.random() < 0.03 else sphere(x), 300)
    assert sphere(flaky.x) < 1.2
    walled = drive(sa.optimizer(algo, [-1, 0.5], seed=0), lambda x: sphere(x) if x.sum() <= 2 else failure, 200)
    assert walled.x.sum() <= 2 and sphere(walled.x) < sphere(np.array([-1, 0.5]))


@pytest.mark.parametrize("algo", ["auto", "1spsa"])
def test_a_step_that_is_clearly_worse_is_undone(algo):
    optimizer = drive(sa.optimizer(algo, np.zeros(2), seed=0), lambda x: -x.sum(), 8)
    reached = optimizer.ask().points.sum(axis=1).min()
    drive(optimizer, lambda x: -x.sum() if x.sum() < reached - 1e-9 else 1e3, 2)
    assert optimizer.x.sum() < reached


@pytest.mark.parametrize(
    ("best", "start"),
    [
        ([1e-3, 1, 1e3], [1.5e-3, 1.5, 1.5e3]),
        ([2e-6, 3, -1], [1e-6, 1, 1]),
        ([1, 2, 3], [1e-12, 0, -1e-9]),
        ([1e6, 1, 2], [0, 0, 0]),
    ],
)
def test_no_scale_need_be_lucky(best, start):
    assert sa.minimize(lambda x: np.sum((x / best - 1) ** 2), start, seed=0).x == pytest.approx(best, rel=1e-3)


def test_a_periodic_function_under_noise():
    rng = np.random.default_rng(0)
    found = sa.minimize(lambda x: -np.cos(x).sum() + 0.3 * rng.normal(), np.full(6, 1.5), seed=0)
    assert np.abs(found.x).max() < 0.3


def test_a_weak_signal_slows_the_steps_and_not_the_probes():
    rng = np.random.default_rng(0)
    gains = sa.minimize(lambda x: rng.normal(), np.zeros(5), budget=3000, seed=0).gains
    assert gains["step_share"] < 0.2 and gains["probe_size"] > 0.1


@pytest.mark.parametrize("algo", DEFAULTS)
def test_a_bound_shrinks_only_its_own_coordinates_probes(algo):
    def widths(bounds):
        return np.ptp(
            drive(sa.optimizer(algo, [1.0, 1.0], bounds=bounds, probe_size=0.1, seed=0), lambda x: x[0], 8)
            .ask()
            .points,
            axis=0,
        )

    assert widths([(1, None), (None, None)])[1] > 0.05


@pytest.mark.parametrize("algo", DEFAULTS)
def test_whole_numbers_and_scales(algo):
    seen = []

    def f(x):
        seen.append(x[2])
        return float(np.sum(((x - [0.03, 2, 7]) / [0.01, 1, 5]) ** 2))

    arguments = {"scale": [0.01, 1, 5], "integrality": [False, False, True], "seed": 0}
    assert sa.minimize(f, [0.01, 1, 20], algo, **arguments).x == pytest.approx([0.03, 2, 7], rel=0.15)
    assert np.array_equal(seen, np.rint(seen))
    optimizer = drive(sa.optimizer(algo, [0.01, 1, 20], **arguments), f, 200)
    while len(points := optimizer.ask().points) == 1:
        optimizer.tell([f(points[0])])
    assert np.ptp(points[:, 2]) >= 1


@pytest.mark.parametrize("algo", ["auto", "1spsa"])
def test_lengths_are_in_the_callers_units(algo):
    box = {"x0": [0.05, 0.05], "bounds": [(0, 0.1)] * 2, "seed": 0}
    offsets = sa.optimizer(algo, probe_size=0.01, **box).ask().points[0] - 0.05
    assert np.sqrt(np.mean(offsets**2)) == pytest.approx(0.01)
    path = [np.array(box["x0"])]
    sa.minimize(sphere, algo=algo, max_move=0.004, callback=path.append, budget=200, **box)
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).max() <= 0.004 * (1 + 1e-9)


def test_autos_options_keep_their_meaning():
    optimizer = sa.optimizer("auto", np.zeros(30), seed=0, directions_per_update=3, adapt_probe=False, probe_size=0.5)
    assert len(optimizer.ask().points) == 7
    assert sa.minimize(sphere, np.zeros(4), seed=0, adapt_probe=False, probe_size=0.5).gains[
        "probe_size"
    ] == pytest.approx(0.5)
    assert np.abs(drive(sa.optimizer("auto", [0.0], restarts=False), lambda _: 1, 50).ask().points).max() < 1


def test_autos_curvature_is_exact_on_a_quadratic():
    f, hessian, best = quadratic(4)
    found = sa.minimize(f, np.zeros(4), budget=100, seed=0)
    assert found.hess == pytest.approx(hessian, abs=1e-5) and found.x == pytest.approx(best, abs=1e-5)


def test_scipys_conventions(capsys):
    seen = []

    def watch(intermediate_result):
        seen.append(intermediate_result)

    for jac in (None, lambda x: 2 * (x - 2)):
        sa.minimize(sphere, [0.0, 0.0], jac=jac, seed=0, maxiter=2, callback=watch)
    assert len(seen) == 4 and all(each.fun == sphere(each.x) for each in seen[1:2])  # which the search has measured
    scipy.optimize.minimize(sphere, [0.0], method=sa.minimize, options={"disp": True, "budget": 50})
    assert "budget" in capsys.readouterr().out
    inner = {"method": sa.minimize, "bounds": [(0, 1)] * 2, "options": {"budget": 100}}
    assert scipy.optimize.basinhopping(sphere, [1.0, 1.0], 3, minimizer_kwargs=inner).x == pytest.approx([1, 1])
    assert sa.minimize(sphere, np.zeros(8), "1rdsa-1c", tol=1e-9, seed=0).fun < 16
    gains = sa.minimize(sphere, [0.0], "1spsa", 300, step_size=0.1).gains
    assert gains == {"step_size": 0.1, "step_offset": 15, "step_decay": 0.602, "probe_size": 0.1, "probe_decay": 0.101}


@pytest.mark.parametrize("arguments", [{"f": lambda x: 1.0}, {"f": lambda x: np.inf}, {"f": sphere, "budget": 2}])
def test_a_run_that_did_nothing_is_no_success(arguments):
    found = sa.minimize(x0=[0.0, 0.0], seed=0, **arguments)
    assert not found.success and not found.x.any()


def test_the_hessians_limit_covers_blocks_and_reading_it():
    with pytest.raises(sa.UsageError, match="limit"):
        sa.optimizer("2spsa", np.ones(50_000), block=1000)
    with pytest.raises(sa.UsageError, match="limit"):
        _ = sa.optimizer("2rdsa-perm-dp", np.ones(50_000), block=10).hessian


def test_a_directions_curvature_is_not_taken_for_a_bad_step():
    """Along (1, ..., 1) this bowl curves eleven times more than along most random signs."""
    rng = np.random.default_rng(0)

    def bowl(x):
        return (x @ x + x.sum() ** 2) / 20 + x.sum() + rng.normal(0, 0.001)

    assert sa.minimize(bowl, np.ones(10), "1spsa", budget=2000, seed=0).x == pytest.approx([-10 / 11] * 10, abs=0.02)


@pytest.mark.parametrize(
    ("algo", "function", "published"),
    [("2spsa", Quadratic, 3.6e-6), ("2spsa", FourthOrder, 3.2e-2), ("2rdsa-lex-dp", FourthOrder, 1.48e-2)],
)
def test_the_default_rule_reaches_the_papers_figures(algo, function, published):
    errors = []
    for seed in range(5):
        env = function(10, 0.001)
        env.reset(seed=seed)
        errors.append(env.nmse(sa.minimize(env.measure, env.x0, algo, budget=2000, seed=seed).x))
    assert np.mean(errors) < published
