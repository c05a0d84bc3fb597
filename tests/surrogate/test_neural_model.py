"""The neural model alone, on recordings whose true laws are known."""

import numpy as np
import pytest
from gymnasium import spaces

from sa_control.core.policies.network import Network
from sa_control.core.policies.normaliser import Normaliser
from sa_control.core.policies.spaces import spaces_of
from sa_control.models import regression
from sa_control.models.neural.ensemble import Ensemble, backpropagate, huber_slopes
from sa_control.models.neural.model import NeuralModel
from sa_control.models.neural.outcomes import potential_loss
from sa_control.models.plant_model import PlantModel
from sa_control.models.recordings import Recording

PLANE = spaces_of(spaces.Box(-np.inf, np.inf, (2,)), spaces.Box(-1, 1, (1,)))


def recorded(step, reward=lambda x, u, after: -after @ after, ends=lambda after: False, seeds=range(16), delay=0):
    recordings = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        states, actions, rewards = [rng.uniform(-1, 1, 2)], [0.0] * delay, []
        while len(rewards) < 50 and not (rewards and ends(states[-1])):
            actions.append(rng.uniform(-1, 1))
            states.append(step(states[-1], actions[-1 - delay]))
            rewards.append(reward(states[-2], actions[-1], states[-1]))
        signals = np.array(states), np.array(actions[delay:])[:, None], np.array(rewards)
        recordings.append(Recording(*signals, ends(states[-1]), not ends(states[-1]), seed=seed))
    return recordings


def fitted(recordings):
    return NeuralModel(PLANE, recordings, np.random.default_rng(0))


def linear(x, u):
    return np.array([x[0] + 0.1 * x[1], 0.9 * x[1] - 0.2 * x[0] + 0.3 * u])


def swinging(x, u):
    return np.array([x[0] + 0.1 * x[1], 0.9 * x[1] - 0.3 * np.sin(3 * x[0]) + 0.3 * u * np.cos(2 * x[0])])


def missed(model, recording):
    errors = model.dynamics.residuals(recording, len(recording.rewards))
    return np.abs(errors).mean() / np.abs(np.diff(recording.observations, axis=0)).mean()


@pytest.mark.parametrize("has_potential", [False, True])
def test_the_gradient_equals_differences_of_the_loss(has_potential):
    rng = np.random.default_rng(0)
    ensemble = Ensemble(2, 3, 4, 3, rng)
    weights, inputs = rng.normal(0, 0.5, len(ensemble.weights)), rng.normal(size=(2, 10, 3))
    targets = rng.normal(size=(5, 2) if has_potential else (10, 3))
    targets[0, 1] = np.nan if has_potential else 0.0

    def loss(weights):
        w1, b1, w2, b2, w3, b3, direct = ensemble.layers(weights)
        hidden = inputs
        for matrix, bias in ((w1, b1), (w2, b2)):
            sums = hidden @ matrix + bias
            hidden = 2 * sums / (1 + np.exp(-2 * sums))
        outputs = hidden @ w3 + b3 + inputs @ direct
        if has_potential:
            outputs = outputs[:, 1::2, :2] + [3, 0] * (outputs[:, 1::2, 2:] - outputs[:, ::2, 2:])
        errors = np.abs(outputs - targets)
        return np.nansum(np.where(errors < 0.5, errors**2 / 2, (errors - 0.25) / 2))

    def slopes(outputs):
        rows = np.tile(np.arange(5), (2, 1))
        return potential_loss(targets, 3.0)(rows, outputs) if has_potential else huber_slopes(outputs - targets)

    gradient = np.zeros_like(weights)
    backpropagate(ensemble.layers(weights), inputs, slopes, ensemble.layers(gradient))
    differences = [(loss(weights + each) - loss(weights - each)) / 2e-6 for each in 1e-6 * np.eye(len(weights))]
    assert gradient == pytest.approx(differences, abs=1e-6)


def test_held_out_steps_keep_a_linear_law_linear_and_exact():
    model = fitted(recorded(linear, seeds=range(2)))
    assert not any(each.is_neural for each in model.accuracy())
    (new,) = recorded(linear, seeds=[99])
    assert missed(model, new) < 1e-3 and np.abs(model.unexplained_rewards(new)).mean() < 1e-2


def test_only_the_curved_entry_gets_the_network():
    model = fitted(recorded(swinging))
    assert [each.is_neural for each in model.accuracy()[:2]] == [False, True]
    assert missed(model, *recorded(swinging, seeds=[99])) < 0.05


@pytest.mark.parametrize("form", ["regression", "either"])
def test_a_controllers_model_takes_a_network_only_where_that_is_clearly_better(form):
    def bump(x, u, after):
        return np.exp(-4 * after @ after) * np.sign(u)

    rng = np.random.default_rng(0)
    assert PlantModel(PLANE, recorded(linear, seeds=range(6)), rng, form).dynamics.is_linear
    model = PlantModel(PLANE, recorded(swinging, bump), rng, form)
    (new,) = recorded(swinging, bump, seeds=[99])
    assert (
        missed(model, new) < 0.05 and np.abs(model.unexplained_rewards(new)).mean() < 0.5 * np.abs(new.rewards).mean()
    )


def test_a_dead_time_is_remembered():
    assert missed(fitted(recorded(linear, delay=5)), *recorded(linear, delay=5, seeds=[99])) < 1e-3


def test_the_errors_of_a_shaped_reward_cancel_on_a_round_trip():
    def shaped(x, u, after):
        return np.linalg.norm(x) - np.linalg.norm(after)

    rng = np.random.default_rng(0)
    model = fitted(recorded(lambda x, u: 0.98 * x + rng.normal(0, 0.1, 2), shaped))
    angles = np.linspace(0, 20 * np.pi, 401)
    circles = np.column_stack([0.2 + 0.5 * np.cos(angles), 0.5 * np.sin(angles)])
    rewards = model.rewards(circles, np.zeros((400, 1)))
    true = -np.diff(np.linalg.norm(circles, axis=1))
    assert np.corrcoef(rewards, true)[0, 1] > 0.95 and abs(rewards.sum()) < 0.1 * np.abs(true).sum()


def test_an_ending_and_its_fine_are_learnt():
    def ends(after):
        return abs(after[0]) > 1.5

    def drifting(x, u):
        return np.array([x[0] + 0.2 * x[1], x[1] + 0.2 * u])

    model = fitted(recorded(drifting, lambda x, u, after: -50.0 if ends(after) else 1.0, ends, range(40)))
    outcome = model.outcomes(np.array([[[0.1, 0.5], [1.5, 0.8]], [[0.2, 0.5], [1.66, 0.8]]]), np.zeros((2, 2, 1)))
    assert outcome.hazards == pytest.approx([0, 1], abs=0.1)
    assert outcome.rewards == pytest.approx([1, 1]) and outcome.last_rewards == pytest.approx([-50, -50])


def test_a_logistic_fit_of_separable_endings_never_runs_away():
    for seed in range(20):
        values = np.random.default_rng(seed).standard_t(1, (200, 4))
        features, ended = np.column_stack([np.ones(200), values, values**2]), values[:, 0] > 3
        assert np.mean((features @ regression.logistic(features, ended) > 0) == ended) > 0.97


def test_the_quick_policy_acts_as_the_real_one():
    observation = spaces.Dict(a=spaces.Discrete(3), b=spaces.Box(-np.inf, np.inf, (2,)))
    action = spaces.Tuple([spaces.Discrete(4), spaces.Box(0, 5, (2,))])
    network, rng = Network("mlp:5,3", spaces_of(observation, action), False), np.random.default_rng(0)
    thetas, normaliser = rng.normal(size=(4, network.size)), Normaliser(np.array([0, 0, 0, 1e6, 2]), np.ones(5))
    rows = np.column_stack([rng.integers(3, size=12), rng.normal([1e6, 2], 1, (12, 2))])
    real = network.batched_policy(np.repeat(thetas, 3, axis=0), normaliser, None, None)(rows, None)
    assert network.grouped_policy(thetas, normaliser)(rows) == pytest.approx(real, abs=1e-4)
