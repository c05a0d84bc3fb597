import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import VALUE_METHODS, drive, quadratic

import sa_control as sa

F, HESSIAN, BEST = quadratic(3)
COSTS = {"1spsa": 2, "1spsa-1h": 1, "1rdsa-lex-dp": 54, "1rdsa-perm-dp": 6, "2spsa": 4, "2rdsa-unif": 3}
COSTS |= {"2rdsa-lex-dp": 55, "2rdsa-perm-dp": 7, "2rdsa-perm2-dp": 13, "2rdsa-simplex-dp": 13, "1sg": 1, "2sg": 3}


@pytest.mark.parametrize("algo", COSTS)
def test_the_papers_cost_per_update(algo):
    probes = sa.optimizer(algo, np.ones(3), preset="paper").ask()
    assert probes.points.shape == (COSTS[algo], 3)
    assert len(set(probes.seeds)) == COSTS[algo]


def test_misuse_is_refused_and_changes_nothing():
    x0 = np.ones(3)
    careless, careful = sa.optimizer("2spsa", x0, seed=0), sa.optimizer("2spsa", x0, seed=0)
    for _ in range(3):
        with pytest.raises(sa.UsageError, match="ask"):
            careless.tell([1, 2, 3, 4])
        careless.ask().points[:] = 0
        careless.x[:] = 0
        for wrong in ([1, 2], [1, 2, np.nan, 4], [1, 2, -np.inf, 4], "abcd", [[1, 2], [3, 4]]):
            with pytest.raises(sa.UsageError):
                careless.tell(wrong)
        assert np.array_equal(drive(careless, F, 1).x, drive(careful, F, 1).x)
    assert (x0 == 1).all()


OPTIONS = [
    {},
    {"preset": "paper", "budget": 300},
    {"repeats": 2, "block": 2},
    {"max_worsening": 0, "average_iterates": 3},
]
OPTIONS += [{"bounds": [(0, 1.5), (1, 1), (None, 1)]}]


@given(st.sampled_from(VALUE_METHODS), st.sampled_from(OPTIONS), st.integers(0, 6), st.booleans())
def test_the_state_survives_a_save_and_load(algo, options, rounds, between):
    original = drive(sa.optimizer(algo, np.ones(3), seed=rounds, **options), F, rounds)
    probes = original.ask() if between else None
    original.save("state.json")
    loaded = sa.load_optimizer("state.json")
    for each in (original, loaded):
        if between:
            each.tell([F(point) for point in probes.points])
        drive(each, F, 5)
    assert np.array_equal(loaded.x, original.x)
    assert np.array_equal(loaded.hessian, original.hessian)


def test_explicit_gains_follow_the_textbook_recursion():
    gains = {"step_size": 0.2, "step_offset": 3, "step_decay": 0.7, "probe_size": 0.5, "probe_decay": 0.2}
    optimizer, x, iterates = sa.optimizer("1spsa", np.ones(3), seed=0, average_iterates=2, **gains), np.ones(3), []
    for k in range(1, 6):
        plus, minus = optimizer.ask().points
        assert np.abs(plus - x) == pytest.approx(0.5 / k**0.2)
        optimizer.tell([F(plus), F(minus)])
        iterates.append(x := x - 0.2 / (k + 3) ** 0.7 * (F(plus) - F(minus)) / (plus - minus))
    assert optimizer.x == pytest.approx(np.mean(iterates[-2:], axis=0))


def test_warm_up_then_prior():
    optimizer = drive(sa.optimizer("2rdsa-simplex-dp", np.ones(3), warmup=12, prior_hessian=10), F, 2)
    assert optimizer.hessian is None and F(optimizer.x) < F(np.ones(3))
    assert drive(optimizer, F, 1).hessian == pytest.approx((10 * np.eye(3) + HESSIAN) / 2)


@pytest.mark.parametrize(("blocking", "rounds"), [({"max_move": 1}, 1), ({"max_worsening": 0.1}, 2)])
def test_a_blocked_step_keeps_x_and_still_updates_the_hessian(blocking, rounds):
    optimizer = drive(sa.optimizer("2rdsa-simplex-dp", np.ones(3), step_size=50, **blocking), F, rounds)
    assert (optimizer.x == 1).all() and optimizer.updates == 1
    assert optimizer.hessian == pytest.approx(HESSIAN)
    assert drive(sa.optimizer("2rdsa-simplex-dp", BEST + 0.1, step_size=1, **blocking), F, rounds).x == pytest.approx(
        BEST
    )


def test_own_directions_are_checked_and_used():
    rows = np.array([[1.0, 1], [1, -1]])
    optimizer = sa.optimizer("1spsa", [0.0, 0.0], directions=rows, probe_size=1, repeats=2)
    assert optimizer.ask().points[::2] == pytest.approx(rows)
    with pytest.raises(sa.UsageError, match="sum to zero"):
        sa.optimizer("1spsa-1r", [0.0, 0.0], directions=rows)
    with pytest.raises(sa.UsageError, match="orthogonal"):
        sa.optimizer("1spsa", [0.0, 0.0], directions=[[1, 1], [1, 1]])


@pytest.mark.parametrize("algo", ["1spsa", "2spsa", "2rdsa-lex-dp"])
def test_ties_widen_the_probes(algo):
    optimizer = sa.optimizer(algo, np.zeros(3), seed=0)
    first = np.abs(optimizer.ask().points).max()
    drive(optimizer, lambda x: 7.0, 500)
    assert 10 * first < np.abs(optimizer.ask().points).max() < 200 * first
    assert not optimizer.x.any()


@pytest.mark.parametrize(
    ("algo", "size", "options", "words"),
    [
        ("2rdsa-lex", 2, {}, "Did you mean '2rdsa-lex-dp'"),
        ("1spsa", 2, {"stepsize": 1}, "step_size"),
        ("1spsa", 2, {"feedback": True}, "feedback.*does not apply"),
        ("1spsa", 2, {"step_decay": 1}, "Give step_size"),
        ("1spsa", 2, {"probe_size": float("nan")}, "probe_size"),
        ("1spsa", 2, {"bounds": [(1, 2), (0, 1)]}, "outside"),
        ("2spsa", 5000, {}, "block.*diagonal"),
        ("2rdsa-lex-dp", 10, {"preset": "paper", "budget": 2000}, "118,099"),
        ("2rdsa-lex-dp", 500, {"cycle": "full"}, "about 10"),
    ],
)
def test_refusals_name_the_cause(algo, size, options, words):
    with pytest.raises(sa.UsageError, match=words):
        sa.optimizer(algo, np.zeros(size), **options)


def test_the_newton_phase_does_not_repeat_the_warmups_directions():
    optimizer = sa.optimizer("2rdsa-unif", np.ones(8), seed=0, preset="paper", warmup=6)
    directions = []
    for _ in range(6):
        points = optimizer.ask().points
        offset = points[np.abs(points - optimizer.x).sum(axis=1).argmax()] - optimizer.x
        directions.append(offset / np.linalg.norm(offset))
        optimizer.tell([point @ point for point in points])
    assert np.abs(np.triu(np.array(directions) @ np.array(directions).T, 1)).max() < 0.999
