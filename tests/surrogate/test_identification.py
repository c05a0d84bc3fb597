import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import signal

import sa_control as sa
from sa_control.core.policies.controllers.controller import ControllerParameterisation
from sa_control.core.policies.spaces import spaces_of
from sa_control.models import own_laws
from sa_control.models.costs import FinalCost, has_final_cost
from sa_control.models.identification import ModelOrder, TransferFunction
from sa_control.models.linear_dynamics import LinearDynamics, LinearFit
from sa_control.models.recordings import Recording, real_length
from sa_control.models.spec_model import SpecModel
from sa_envs.process import Process

REST = np.zeros(1)


def lag(values, pole, delay=0):
    """The output after each step."""
    return signal.lfilter([0] * delay + [1 - pole], [1, -pole], values, axis=0)


def under_feedback(rng, kp, pole, delay, steps, load=0.0, jump=0.0, noise=0.003):
    """A PI loop that sees only its noisy error. The load comes after two thirds, and the set point jumps before."""
    output, integral, errors, actions = 0.0, 0.0, [], []
    for step in range(steps + 1):
        errors.append(1 + jump * (step > steps // 3) - output + noise * rng.normal())
        integral += kp * errors[-1] / (delay + 1 / (1 - pole))
        actions.append(kp * errors[-1] + integral)
        arrived = actions[step - delay] if step >= delay else 0.0
        output = pole * output + (1 - pole) * 2 * (arrived + load * (step > 2 * steps // 3))
    return Recording(np.c_[errors], np.c_[actions[:-1]], np.zeros(steps), False, True, seed=rng.integers(2**31))


@settings(max_examples=12)
@example(0, 0.625, 150, False, True)
@given(st.integers(0, 99), st.floats(0.6, 0.95), st.sampled_from([0, 3, 20, 80, 150]), st.booleans(), st.booleans())
def test_the_plant_is_found_under_feedback_with_noise_loads_and_jumps(seed, pole, delay, has_load, jumps):
    rng, steps = np.random.default_rng(seed), 150 + 5 * delay
    played = [under_feedback(rng, kp, pole, delay, steps, 0.2 * has_load, 0.7 * jumps) for kp in (0.1, 0.2, 0.3)]
    found = -LinearFit(played, REST).best().pulse_response(delay + 60)[1:, 0, 0].cumsum()
    assert found == pytest.approx(2 * lag(np.ones(delay + 59), pole, delay), abs=0.25)


@pytest.mark.parametrize("size", [-3, 150])
def test_a_sensors_glitch_is_left_out(size):
    rng = np.random.default_rng(0)
    played = [under_feedback(rng, kp, 0.9, 3, 150) for kp in (0.1, 0.3)]
    played[1].observations[40] += size
    found = -LinearFit(played, REST).best().pulse_response(63)[1:, 0, 0].cumsum()
    assert found == pytest.approx(2 * lag(np.ones(62), 0.9, 3), abs=0.1)


@given(st.integers(0, 99), st.integers(1, 3), st.integers(1, 40))
def test_the_pulse_response_is_that_of_stepping_the_dynamics(seed, order, steps):
    rng, rest = np.random.default_rng(seed), np.array([0.0, 2.0])
    structures = [ModelOrder(3, order, tuple(rng.integers(12, size=2).tolist())) for _ in range(2)]
    functions = [TransferFunction(each, *rng.normal(0, 0.1, (2, order, 2))) for each in structures]
    dynamics = LinearDynamics(functions, [2, 0], rng.normal(size=(2, 3)), rest)
    actions, seen = np.tile(rest, (steps, 2, 1)), [np.zeros((2, 3))]
    actions[0] += np.eye(2)
    state = dynamics.first_state(seen[0])
    for step in range(1, steps):
        change, state = dynamics.step(state, seen[-1], actions[:step])
        seen.append(seen[-1] + change)
    assert dynamics.pulse_response(steps) == pytest.approx(np.swapaxes(seen, 1, 2))


def test_a_quick_plants_answer_to_a_kick_is_not_taken_for_a_glitch():
    rng, played = np.random.default_rng(0), []
    for seed in range(2):
        actions = 1 + 5.0 * (np.arange(100) == 30 + seed)
        seen = np.r_[0, 2 * lag(actions, 0.0, 4)] + rng.normal(0, 0.01, 101)
        played.append(Recording(np.c_[seen], np.c_[actions], 0 * actions, False, True, seed=seed))
    assert LinearFit(played, REST).best().pulse_response(9)[:, 0, 0] == pytest.approx(2 * np.eye(9)[5], abs=0.1)


@pytest.mark.parametrize(
    "cost",
    [
        lambda errors, actions: np.square(errors).sum() - 100,
        lambda errors, actions: 3 * np.abs(actions).max(),
        lambda errors, actions: np.abs(errors).sum() - 40 * min(0, errors.min()),
    ],
)
def test_a_final_cost_is_predicted_for_other_gains(cost):
    rng, played = np.random.default_rng(0), []
    for kp in (0.2, 0.4, 0.9, 1.3, 0.6, 1.1):
        each = under_feedback(rng, kp, 0.9, 3, 100)
        played.append(each._replace(rewards=-cost(each.observations[1:], each.actions) * (np.arange(100) == 99)))
    *fitted, other = played
    assert has_final_cost(fitted) and not has_final_cost([other._replace(rewards=-np.abs(other.observations[1:, 0]))])
    assert FinalCost(fitted)(other.observations, other.actions) == pytest.approx(other.rewards[-1], rel=0.02)


def reporting(value):
    """Three episodes of a lag under random steps, each of which reports value(output, actions)."""
    rng, played = np.random.default_rng(0), []
    for seed in range(4):
        actions = np.repeat(rng.normal(size=8), 15)
        outputs = lag(actions, 0.9)
        seen = np.r_[1, 1 - outputs]
        played.append(
            Recording(np.c_[seen], np.c_[actions], 0 * actions, False, True, np.c_[value(outputs, actions)], seed)
        )
    return played


@pytest.mark.parametrize(
    "value",
    [
        lambda output, actions: 21 + 30 * output,
        lambda output, actions: np.maximum.accumulate(np.abs(actions)),
        lambda output, actions: 5 * lag(actions, 0.6, 2),
        lambda output, actions: np.abs(lag(actions - output, 0.5)),
    ],
    ids=["a level", "a peak", "a hidden state", "the size of one"],
)
def test_a_reported_value_is_predicted_for_other_actions(value):
    *played, other = reporting(value)
    form, start = SpecModel(0, played, REST).best, played[-1]
    predicted = start.reported + form.change(other.observations[:, None], other.actions[:, None], start)
    assert np.abs(predicted - other.reported)[5:].mean() < 0.03 * np.ptp(other.reported)


def test_overshoot_is_predicted_although_a_load_follows():
    def episode(size):
        errors = np.r_[1, np.cos(np.arange(1, 41) / 4) * size ** (np.arange(1, 41) / 12.6), np.zeros(20), [-0.9] * 60]
        errors[61:] *= np.sin(np.arange(60) / 19)
        overshoot = np.maximum.accumulate(np.maximum(0, -errors[1:] * (np.arange(120) < 60)))
        return Recording(np.c_[errors], np.zeros((120, 1)), np.zeros(120), False, True, np.c_[overshoot])

    start, other = episode(0.1), episode(0.02)
    change = SpecModel(0, [episode(0.2), start], REST).best.change(
        other.observations[:, None], other.actions[:, None], start
    )
    assert (start.reported + change).max() == pytest.approx(other.reported.max(), rel=0.02)


def test_imagined_episodes_end_where_the_real_ones_do():
    def ending(steps, terminated=False, truncated=False):
        return Recording(np.zeros((steps + 1, 1)), np.zeros((steps, 1)), np.zeros(steps), terminated, truncated)

    assert real_length([ending(20, terminated=True), ending(60, truncated=True)], 5000) == 60
    assert real_length([ending(60, terminated=True)] * 3, 5000) == 60
    assert real_length([ending(20, terminated=True), ending(60, terminated=True)], 5000) == 5000


@pytest.mark.parametrize(
    ("factory", "works"),
    [
        (lambda kp: lambda seen: [np.clip(kp * seen[0], -1, 1)], True),
        (lambda kp: lambda seen: kp * (seen[2] - seen[1]), True),
        (lambda kp: lambda seen: [min(1, kp * seen[0])], False),
        (lambda kp: lambda seen: [kp * seen[0] / (1 + np.abs(seen).max())], False),  # which would mix the rows
    ],
)
def test_a_law_runs_on_columns_only_if_that_changes_nothing(factory, works):
    spaces = spaces_of(Process().observation_space, Process().action_space)
    controller = ControllerParameterisation(sa.Controller(factory, kp=sa.Parameter(0.5, log=True)), spaces)
    seen, thetas = np.random.default_rng(0).normal(size=(30, 3)), np.array([[0.5], [0.8]])
    assert own_laws.works_on_columns(controller, thetas[0], seen) is works
    changes = np.random.default_rng(1).normal(size=(10, 3, 1)) / 100
    pairs = list(zip(seen[20:] + changes[..., 0], seen[20:], strict=True))
    expected = [[np.subtract(*map(factory(kp), pair)) for pair in pairs] for (kp,) in thetas]
    found = [controller.answers_to(thetas, seen, changes)]
    found += [own_laws.answers_on_columns(controller, thetas, seen, changes)] if works else []
    for each in found:
        assert each == pytest.approx(np.reshape(expected, (2, 10, 1, 1)))


def test_a_load_halfway_is_not_taken_for_a_dead_time():
    plant = {"num": [2], "den": [30, 13, 1], "dead_time": 2, "dt": 1, "duration": 160, "sensor_noise": 0.01}
    job = {"env_kwargs": plant, "policy_kwargs": {"kp": 0.3, "ki": 0.02}, "seed": 0, "max_episodes": 3}
    with pytest.warns(sa.TuningWarning, match="make_safe"):
        result = sa.tune("SA/Plant-v1", rig=True, **job)
    assert result.margins.stable and result.mean_return > 0.5 * result.start_return
