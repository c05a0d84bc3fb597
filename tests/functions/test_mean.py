"""`minimize` and ask/tell climb the expected value, on functions whose mean is known."""

import re

import numpy as np
import pytest
from support import drive

import sa_control as sa
from sa_control.core.optim.box import Box
from sa_control.core.optim.mean.risk import Risk
from sa_control.core.optim.mean.skew import Skew
from sa_control.core.optim.safeguards.ties import Ties

BOX = [(0, 3), (-3, 3)]


def mean_cost(x):
    """Least at (0.5, 1), and 6.25 higher at (3, 1), where the median is least."""
    return -x[0] + (x[1] - 1) ** 2 + x[0] ** 2


def risky(seed):
    rng = np.random.default_rng(seed)
    return lambda x: -x[0] + (x[1] - 1) ** 2 + 150 * (rng.random() < x[0] ** 2 / 150) + rng.normal(0, 0.05)


@pytest.mark.parametrize("algo", ["auto", "1spsa", "2spsa"])
def test_a_rare_large_loss_is_weighed_and_reported(algo):
    found = [sa.minimize(risky(seed), [0.1, 0.0], algo, 3500, BOX, seed) for seed in range(5)]
    assert np.median([mean_cost(each.x) for each in found]) < -0.25 + 0.625
    assert sum(abs(each.fun - mean_cost(each.x)) <= 2 * each.standard_error for each in found) >= 4
    assert all(re.search("rare losses of about 1[45]", each.message) and each.nfev <= 3500 for each in found)


def test_a_start_that_is_usually_best_but_risky_is_left():
    found = sa.minimize(risky(0), [3.0, 1.0], budget=3500, bounds=BOX, seed=0)
    assert mean_cost(found.x) < 0.5 and found.success and "not best on average" in found.message


def test_a_loss_that_the_probes_of_a_seed_share_is_weighed():
    def f(x, seed):
        return -x[0] + (x[1] - 1) ** 2 + 150 * (np.random.default_rng(seed).random() < x[0] ** 2 / 150)

    assert mean_cost(sa.minimize(f, [0.1, 0.0], budget=3500, bounds=BOX, seed=0).x) < 0.4


def test_a_rare_large_gain_is_weighed():
    rng = np.random.default_rng(0)
    found = sa.minimize(lambda x: x[0] ** 2 - 40 * (rng.random() < (1 + 3 * x[0]) / 60), [0.5], budget=4000, seed=0)
    assert found.x[0] == pytest.approx(1, abs=0.45) and "rare gains" in found.message  # the median is least at 0


def test_skewed_noise_is_weighed():
    rng = np.random.default_rng(0)

    def f(x):  # its median is least at 1.33, and its mean at 0.79
        return (x[0] - 2) ** 2 + (x[1] - 2) ** 2 + (0.1 + 0.5 * x[0] ** 2) * rng.lognormal(0, 1.5)

    ends = [sa.minimize(f, [0.0, 0.0], budget=4000, bounds=[(-4, 4)] * 2, seed=seed).x[0] for seed in range(3)]
    assert np.median(ends) == pytest.approx(0.79, abs=0.15)


@pytest.mark.parametrize("algo", ["auto", "1spsa"])
def test_wins_and_losses_are_climbed(algo):
    def chance(x):
        return 0.9 - 0.7 * np.exp(-np.sum((x - 1) ** 2) / 3)

    rng = np.random.default_rng(0)
    runs = [
        sa.minimize(lambda x: rng.random() < chance(x), np.zeros(3), algo, 3000, [(-3, 3)] * 3, k) for k in range(4)
    ]
    chances = [chance(each.x) for each in runs]  # 0.64 at the start, and 0.2 at best
    assert np.median(chances) < 0.27 and max(chances) < 0.4
    assert all(abs(each.fun - true) < 3.5 * each.standard_error < 0.5 for each, true in zip(runs, chances, strict=True))


def test_spikes_that_come_anywhere_do_not_blur_the_answer():
    rng = np.random.default_rng(1)
    f = lambda x: np.sum((x - 1) ** 2) + 1000 * (rng.random() < 0.01)  # noqa: E731
    assert np.median([np.abs(sa.minimize(f, np.zeros(3), seed=seed).x - 1).max() for seed in range(5)]) < 0.01


def test_a_cliff_is_not_taken_for_chance():
    found = [sa.minimize(lambda x: -x[0] + (x[1] - 1) ** 2 + 100 * (x[0] > 2), [0, 0], seed=k) for k in range(5)]
    assert np.median([each.x for each in found], axis=0) == pytest.approx([2, 1], abs=0.02)
    assert all("rare" not in each.message and each.standard_error == 0 for each in found)


def test_ask_and_tell_turns_to_the_mean_and_goes_on_from_a_file_at_any_point():
    f, plain = risky(0), sa.optimizer("auto", [0.1, 0.0], bounds=BOX, seed=0)
    stored = sa.optimizer("auto", [0.1, 0.0], bounds=BOX, seed=0)
    for turn in range(500):
        points = plain.ask().points
        assert np.array_equal(points, stored.ask().points)
        if turn < 150:
            stored.save("state.json")
            stored = sa.load_optimizer("state.json")
        values = [f(point) for point in points]
        plain.tell(values), stored.tell(values)
    assert mean_cost(stored.x) < 0.6


def test_a_method_asks_for_as_many_points_while_it_only_checks_a_skew():
    optimizer, sizes = sa.optimizer("1spsa", [0.0, 0.0], seed=0), []
    for _ in range(400):
        points = optimizer.ask().points
        sizes.append(len(points))
        optimizer.tell(-points[:, 0] + (points[:, 1] - 1) ** 2 + 100 * (points[:, 0] > 2))
    assert set(sizes) == {2} and optimizer.updates < 400


@pytest.mark.parametrize("gains", [{"step_size": 0.01}, {"preset": "paper"}])
def test_fixed_gains_are_left_to_themselves(gains):
    optimizer = drive(sa.optimizer("1spsa", [2.0, 0.0], bounds=BOX, seed=0, budget=2000, **gains), risky(0), 500)
    assert optimizer.updates == 500 and len(optimizer.ask().points) == 2


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_a_coordinate_without_effect_is_not_drawn_to_a_bound_and_neither_is_one_near_it(noise):
    rng, best = np.random.default_rng(0), np.array([5, 95, 50])

    def f(x):
        return np.sum(((x[:3] - best) / 30) ** 2) + noise * rng.normal()

    ends = np.array([sa.minimize(f, [20, 80, 30, 50, 50, 50], bounds=[(0, 100)] * 6, seed=k).x for k in range(6)])
    assert np.mean(np.abs(ends[:, 3:] - 50) > 40) < 0.15 and np.median(np.abs(ends[:, :2] - best[:2])) < 3


@pytest.mark.parametrize("algo", ["auto", "1spsa", "2spsa"])
def test_noise_alone_does_not_carry_x_away(algo):
    rng = np.random.default_rng(0)
    ends = [drive(sa.optimizer(algo, np.zeros(3), seed=k), lambda _: rng.normal(), 600).x for k in range(6)]
    assert np.median(np.abs(ends)) < 0.6  # three first probes


def test_a_start_that_wild_noise_hides_is_handed_back():
    def f(x):  # a needle at the start, in a bowl that is nowhere as low
        return (1 + np.sum((x - 1) ** 2) if x.any() else 0.3) * rng.lognormal(0, 1.5)

    rng = np.random.default_rng(0)
    found = [sa.minimize(f, np.zeros(2), budget=600, seed=seed) for seed in range(10)]
    assert sum(each.x.any() for each in found) <= 1


def test_fun_is_a_mean():
    rng = np.random.default_rng(0)
    found = sa.minimize(lambda x: (x[0] - 1) ** 2 + rng.choice([-1, -1, 2]), [-3.0], budget=5000, seed=0)
    assert abs(found.fun) < 0.6 and found.standard_error < 0.3  # the median is −1


def test_only_more_ties_than_chance_has_brought_widen_the_probes():
    ties = Ties()

    def widenings(run):
        count = 0
        for _ in range(run):
            ties.see(True)
            count += ties.call_for_wider_probes()
        ties.see(False)
        return count

    assert widenings(4) == 4
    assert [widenings(4) for _ in range(20)][-10:] == [0] * 10 and widenings(30) > 15


def test_a_newton_step_leaves_a_direction_without_effect_alone():
    ends = [sa.minimize(lambda x: np.sum((x[:2] - 1) ** 2), np.zeros(4), seed=seed).x for seed in range(6)]
    assert np.median(np.abs(np.array(ends)[:, 2:])) < 0.5


def test_rare_losses_go_with_whole_numbers_and_failures():
    rng = np.random.default_rng(0)

    def f(x):
        if x[1] > 1.6:
            return np.inf
        return -x[0] + (x[1] - 1) ** 2 + (x[2] - 3) ** 2 + 150 * (rng.random() < x[0] ** 2 / 150)

    found = sa.minimize(f, [0.1, 0, 0], budget=6000, bounds=[*BOX, (0, 9)], integrality=[0, 0, 1], seed=0)
    assert found.x[0] < 2 and found.x[1] <= 1.6 and found.x[2] == 3


def test_a_risk_that_rises_like_a_wall_is_approached_closely_and_blurs_no_other_coordinate():
    def run(seed):
        rng = np.random.default_rng(seed)

        def f(x):  # its mean is least at (0.47, 0.3); the mean of the iterates stops near 0.32
            return -x[0] + 4 * (x[1] - 0.3) ** 2 + 40 * (rng.random() < 0.05 / (1 + np.exp(13 - 20 * x[0])))

        return sa.minimize(f, [0.1, 0.5], budget=4000, bounds=[(0, 1)] * 2, seed=seed).x

    errors = np.abs([run(seed) - [0.468, 0.3] for seed in range(5)])
    assert (np.median(errors, axis=0) < [0.11, 0.02]).all()


def test_the_model_of_a_risk_finds_the_least_mean_from_a_thinned_sample():
    rng, risk = np.random.default_rng(0), Risk(3)
    skew = Skew(usual=0.0, excess=1.0, noise=0.01, size=100.0, measurements=0)
    for points in rng.uniform(-1, 1, (2000, 10, 3)):  # the mean is least at (0, 0.2, -0.2)
        is_lost = rng.random(10) < 0.02 * np.exp(2 * points[:, 0])
        risk.see(points, -4 * points[:, 0] + np.sum((points[:, 1:] - [0.2, -0.2]) ** 2, axis=1) + 100 * is_lost, skew)
    near, box = np.array([0.3, 0.0, 0.0]), Box(np.full(3, -1.0), np.ones(3))
    assert len(risk.state.usual.values) < 700 and risk.state.usual.offered > 19_000
    assert risk.improved(near, box, skew) == pytest.approx(0.4 * near + 0.6 * np.array([0, 0.2, -0.2]), abs=0.05)
