"""What a margin covers: each level of an episode, the PID's own period, the dead time, and all loops at once."""

import control
import gymnasium as gym
import numpy as np
import pytest
from linear_loops import DT, FOUR_LAGS, WOOD_BERRY, expected, gains, law, sampled
from scipy import optimize
from support import LAGS

import sa_control as sa
from sa_control.control.margins.several_loops import disk_margin

pytestmark = pytest.mark.filterwarnings("ignore::sa_control.TuningWarning")
RUN = {"seed": 0, "workers": 1}


class Valve(gym.Env):
    """An equal-percentage valve before a lag, whose gain is proportional to the flow."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space, dt = gym.spaces.Box(0, 100, (1,), np.float64), 1.0

    def __init__(self, goals=(10, 40, 20), loads=(0, 0, 0), noise=0.0):
        self.goals, self.loads, self.noise = goals, loads, noise

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.flow, self.pipe = 0, 5.0, [0.0] * 3
        return np.array([self.goals[0] - self.flow]), {}

    def step(self, action):
        self.time += 1
        part = min(self.time // 120, 2)
        self.pipe.append(action[0])
        self.flow += 0.1 * (5 * 20 ** (self.pipe.pop(0) / 100) - self.loads[part] - self.flow)
        error = self.goals[part] - self.flow
        seen = np.array([error + self.noise * self.np_random.standard_normal()])
        return seen, -abs(error) / self.goals[part], False, self.time >= 360, {}


def valve_peak(values, flow):
    plant = control.tf([0.1 * flow * np.log(20) / 100], [1, -0.9, 0, 0, 0], 1)
    return expected(law(**values, dt=1) * plant, 1)[0]


@pytest.mark.parametrize(
    "how", [{}, {"noise": 0.05}, {"goals": (10, 20, 40)}, {"goals": (10, 10, 10), "loads": (0, 30, 10)}]
)
def test_the_margins_are_those_of_the_worst_level(how):
    values = gains(1.5, 0.2, 0.5)
    margins = sa.evaluate("pid", Valve, env_kwargs=how, policy_kwargs=values, episodes=1).margins
    assert margins.max_sensitivity == pytest.approx(valve_peak(values, 40), rel=0.03) != valve_peak(values, 10)
    assert "differs between the levels" in margins.note


def test_a_loop_that_swings_at_its_last_level_is_not_called_stable():
    found = sa.evaluate("pid", Valve, env_kwargs={"goals": (10, 12, 70)}, policy_kwargs=gains(4, 0.4, 0), episodes=1)
    assert not found.margins.stable


def test_the_limit_is_kept_at_every_level():
    result = sa.tune(Valve, policy="pid", max_sensitivity=1.5, max_episodes=200, **RUN)
    assert result.specs_met and 1.35 < valve_peak(result.parameters, 40) < 1.5 * 1.03


def test_the_levels_of_a_linear_plant_cost_no_episode():
    job = {"env_kwargs": FOUR_LAGS, "max_episodes": 14, "max_sensitivity": "none", "score_episodes": 1, **RUN}
    result = sa.tune("SA/Plant-v1", **job)
    assert result.closing_episodes == 4 and "same at the other levels" in result.margins.note  # two scores, two pulses


@pytest.mark.parametrize("how", [{}, {"surrogate": True, "max_episodes": 16}, {"vector": 3}])
def test_a_pid_runs_and_is_measured_at_its_own_period(how):
    job = {
        "env_kwargs": LAGS | {"dt": 0.5, "duration": 300},
        "policy_kwargs": {"dt": 2},
        "max_episodes": 60,
        "seed": 0,
    } | how
    result = sa.tune("SA/Plant-v1", **job, out="run", workers=None if "vector" in how else 1)
    truth = expected(law(**result.parameters, dt=2) * sampled(**LAGS | {"dt": 2}), 2)
    assert (result.margins.max_sensitivity, result.margins.delay_margin) == pytest.approx(truth[::3], rel=0.01)
    assert result.specs_met and truth[0] > 1.4 and any("held for 4" in each for each in result.notes)
    policy = sa.load_policy("run")
    actions = [policy(np.array([each, 0, 0.0]))[0] for each in range(1, 9)]
    assert actions == [actions[0]] * 4 + [actions[4]] * 4 and actions[0] != actions[4]
    assert sa.evaluate("run", episodes=1).margins.max_sensitivity == pytest.approx(truth[0], rel=0.01)


@pytest.mark.parametrize("period", [0.2, 0.7])
def test_a_period_that_the_environment_cannot_keep_is_refused(period):
    with pytest.raises(sa.UsageError, match="dt is .* steps of 0.5"):
        sa.tune("SA/Plant-v1", env_kwargs=LAGS | {"dt": 0.5}, policy_kwargs={"dt": period})


def test_the_further_margins_are_python_controls():
    plant, values = {"num": [1], "den": [5, -1], "dead_time": 1, "dt": DT}, (2.0, 0.15, 0.5)
    margins = sa.evaluate("pid", "SA/Plant-v1", env_kwargs=plant, policy_kwargs=gains(*values), episodes=1).margins
    frequencies = np.geomspace(1e-3, 0.999 * np.pi / DT, 3000)
    loop = (law(*values) * sampled(**plant))(np.exp(1j * frequencies * DT))
    factors, _, _, _, (crossover,), _ = control.stability_margins(control.frd(loop, frequencies), returnall=True)
    found = margins.lower_gain_margin, margins.upper_gain_margin, margins.crossover, margins.disk_margin
    disk = 1 / np.abs(1 / (1 + loop) - 0.5).max()
    assert found == pytest.approx((factors[factors < 1].max(), factors[factors > 1].min(), crossover, disk), rel=0.01)
    assert margins.dead_time == 1


def scaled_norm(logarithms, matrices):
    scales = np.exp(np.append(0, logarithms))
    return np.linalg.norm(matrices * scales[:, None] / scales, 2, axis=(-2, -1))


def test_the_disk_margin_of_two_loops_is_that_of_a_dense_search():
    values = {"kp": [0.4, 0.08], "ki": [0.05, 0.004], "kd": [0.1, 0.1], "error_sign": [1, -1]}
    margins = sa.evaluate("pid", "SA/Plant-v1", env_kwargs=WOOD_BERRY, policy_kwargs=values, episodes=1).margins
    z = np.exp(1j * np.geomspace(1e-3, np.pi, 600))
    loop = np.zeros((len(z), 2, 2), complex)
    for i, j in np.ndindex(2, 2):
        entry = sampled(*(WOOD_BERRY[key][i][j] for key in ("num", "den", "dead_time")), dt=0.5)
        loop[:, i, j] = (
            values["error_sign"][i] * law(*(values[key][i] for key in ("kp", "ki", "kd")), 0.5)(z) * entry(z)
        )
    matrices = np.linalg.inv(np.eye(2) + loop) - np.eye(2) / 2
    mu = np.min([scaled_norm(each, matrices) for each in np.linspace(-6, 6, 241)], axis=0)
    assert margins.disk_margin == pytest.approx(1 / mu.max(), rel=0.01)
    assert margins.disk_margin < 0.9 / np.abs(np.einsum("fii->fi", matrices)).max() and "at once" in margins.note


def test_that_of_three_loops_does_not_depend_on_their_units():
    responses = np.random.default_rng(0).normal(size=(3, 3, 3))
    matrices = np.fft.rfft(responses, 64, axis=0) - np.eye(3) / 2
    mu = max(optimize.minimize(scaled_norm, [0, 0], (each,), "Nelder-Mead").fun for each in matrices)
    units = np.array([1, 1e3, 1e-2])
    assert disk_margin(responses * units[:, None] / units) == pytest.approx(1 / mu, rel=0.02)


def test_a_decoupler_that_small_errors_upset_is_warned_about():
    coupling = np.array([[50.0, -49], [60, -61]])

    def decoupled(kp):
        return lambda seen: np.linalg.solve(coupling, kp * seen[:2])

    plant = {"A": -np.eye(2) / 20, "B": coupling / 20, "C": np.eye(2), "dt": 1, "duration": 200, "set_point": [1, 0]}
    with sa.Tuner("SA/Plant-v1", policy=sa.Controller(decoupled, kp=sa.Parameter(4.0)), env_kwargs=plant) as tuner:
        policy = tuner.policy
    with pytest.warns(sa.TuningWarning, match="fragile together: with each actuator 10% off"):
        assert sa.evaluate(policy, episodes=1).margins.disk_margin > 1


def test_a_delay_margin_that_is_small_beside_the_dead_time_is_warned_about():
    def smith(gain):
        model, integral = [0.0] * 16, [0.0]

        def act(seen):
            integral[0] += 0.2 * gain * (error := seen[0] - model[-1] + model.pop(0))
            model.append(np.exp(-0.25) * model[-1] + (1 - np.exp(-0.25)) * (gain * error + integral[0]))
            return [gain * error + integral[0]]

        return act

    plant = {"num": [1], "den": [4, 1], "dead_time": 15, "dt": 1, "duration": 300}
    with sa.Tuner("SA/Plant-v1", policy=sa.Controller(smith, gain=sa.Parameter(3.0)), env_kwargs=plant) as tuner:
        policy = tuner.policy
    with pytest.warns(sa.TuningWarning, match="fragile in its dead time"):
        margins = sa.evaluate(policy, episodes=1).margins
    assert margins.dead_time == 15 and margins.delay_margin < 1.5


def test_a_policy_without_margins_says_so():
    motor = {"A": [[0, 1], [0, -1]], "B": [[0], [1]], "C": [[1, 0], [0, 1]]}
    with pytest.warns(sa.TuningWarning, match="no margins, so the limit Ms <= 1.6 is not kept"):
        result = sa.tune("SA/Plant-v1", env_kwargs=motor, max_episodes=40, **RUN)
    with pytest.warns(sa.TuningWarning, match="linear policy has no margins"):
        assert sa.evaluate(result.policy, episodes=1, margins=True).margins is None
