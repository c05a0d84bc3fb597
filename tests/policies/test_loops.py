import ctypes
import runpy
import subprocess
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support import LAGS, AnySpaces, Point, played

import sa_control as sa
from sa_control.control.controllers.pid import Loop, pid

RUN = {"seed": 0, "workers": 1, "callback": lambda tuner: tuner.updates == 3, "score_episodes": 1}
COUPLED = {
    "num": [[[2], [0.5]], [[0.4], [-1]]],
    "den": [8, 1],
    "dead_time": 1,
    "limit": [2, 3],
    "dt": 0.5,
    "duration": 60,
}
WEIGHTED = {"set_point_weight": [0.5, 1], "derivative_on": "measurement", "error_sign": [1, -1], "kp": [0.5, 1]}
JOBS = {
    "pid": ("SA/Process-v0", {}, {}),
    "loops": ("SA/Plant-v0", COUPLED, {"policy_kwargs": WEIGHTED}),
    "feedback": ("SA/LQR-v0", {}, {}),
    "discrete": ("Acrobot-v1", {}, {}),
    "rnn": ("Pendulum-v1", {}, {"policy": "rnn:3", "score_episodes": 0}),
    "mlp": ("Pendulum-v1", {}, {"policy": "mlp:5,3", "score_episodes": 0}),
}


class Compiled:
    def __init__(self, stem, space):
        flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-O2", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, f"{stem}.c", "-o", f"{stem}.so", "-lm"], check=True)
        library, self.space, self.state = (
            ctypes.CDLL(str(Path(f"{stem}.so").absolute())),
            space,
            (ctypes.c_double * 64)(),
        )
        self.reset, self.act = lambda: library[f"{stem}_reset"](self.state), library[f"{stem}_act"]

    def __call__(self, observation):
        seen, action = np.array(observation, dtype=float), np.zeros(self.space.shape or 1)
        self.act(self.state, seen.ctypes, action.ctypes)
        return action.astype(self.space.dtype).reshape(self.space.shape)[()]


@pytest.mark.parametrize("name", JOBS)
def test_the_c_and_the_python_act_as_the_policy_does(name):
    env_id, kwargs, settings = JOBS[name]
    policy, env = sa.tune(env_id, env_kwargs=kwargs, **RUN | settings).policy, gym.make(env_id, **kwargs)
    assert sa.export(policy, f"{name}.c") == [Path(f"{name}.c"), Path(f"{name}.h")]
    sa.export(policy, "exported.py")
    compiled, module = Compiled(name, env.action_space), runpy.run_path("exported.py")
    observations = np.random.default_rng(0).normal(size=(1000, *env.observation_space.shape))
    policy.reset(), compiled.reset()
    expected = np.array([policy(each) for each in observations])
    assert len(np.unique(expected)) > 1
    assert np.array([compiled(each) for each in observations]) == pytest.approx(expected, abs=1e-6)
    assert np.array_equal([module["act"](each) for each in observations], expected)
    assert played(compiled, env)[0] == pytest.approx(played(policy, env)[0], rel=1e-5)
    assert Path(f"{name}.c").read_text().count("#include") == 2
    assert name != "pid" or len(Path("exported.py").read_text().splitlines()) < 40


@pytest.mark.parametrize("stem", ["my-loop", "régulateur", "1st", 'a"b', "x*/y", "math"])
def test_a_file_name_that_c_cannot_take_is_refused(stem):
    with sa.Tuner("SA/Process-v0") as tuner, pytest.raises(sa.UsageError, match="C name"):
        sa.export(tuner.policy, f"{stem.replace('/', '')}.c")
    assert not list(Path().iterdir())


def test_set_point_weight_and_derivative_on_measurement():
    loop = Loop(0, 1.0, 1.0, 0.0, None, None, 0, 1, set_point_weight=0.25, derivative_on="measurement")
    law = pid(2, 0.5, 3, loop)
    assert law([0, 0]) == 0
    assert law([4, 0]) == 2 * (0.25 * 4) + 0.5 * 4  # no kick from the set point's jump
    assert law([4, 1]) == 2 * (0.25 * 4 - 1) + 0.5 * (4 + 3) - 3 * 1


def test_errors_come_by_name_from_a_nested_observation():
    hostile = "'''\n\"]; import os #"

    def nested():
        space = gym.spaces.Dict({"a": gym.spaces.Discrete(2), hostile: gym.spaces.Box(-np.inf, np.inf, (3,), float)})
        env = gym.wrappers.TransformObservation(
            gym.make("SA/Plant-v0", **LAGS), lambda seen: {"a": 1, hostile: seen}, space
        )
        env.metadata = {"max_episode_steps": 100}
        return env

    kwargs = {"set_point_index": f"{hostile}[2]", "measurement_index": f"{hostile}[1]"}
    result = sa.tune(nested, policy="pid", policy_kwargs=kwargs, out="run", **RUN)
    assert result.theta == pytest.approx(sa.tune("SA/Plant-v0", env_kwargs=LAGS, **RUN).theta)
    sa.export("run", "exported.py")
    seen = nested().reset()[0]
    assert runpy.run_path("exported.py")["act"](seen) == result.policy(seen)
    with pytest.raises(sa.UsageError, match="Did you mean 'error'"):
        sa.tune("SA/Process-v0", policy_kwargs={"error_index": "eror"})


def test_a_reverse_acting_loop_is_found_and_stays_so():
    settings = {"env_kwargs": COUPLED, "seed": 0, "workers": 1}
    first = sa.tune("SA/Plant-v0", max_episodes=60, out="run", **settings)
    assert any("error_sign is [1, -1]" in note for note in first.notes)
    assert sa.evaluate("run", episodes=1).mean_return == pytest.approx(first.mean_return) and first.mean_return > -20
    assert np.array_equal(
        sa.tune(resume="run", max_episodes=90).theta, sa.tune("SA/Plant-v0", max_episodes=90, **settings).theta
    )


def test_parameters_reach_the_law_with_their_types():
    def factory(k, window, taps, flag, order):
        assert (type(window), type(flag), type(order), taps.dtype) == (int, bool, int, np.int16)
        return lambda seen: -k * seen / (1 + abs(order - 9))

    fixed = {"window": 3, "taps": np.array([0, 1], np.int16), "flag": True}
    parameters = {name: sa.Parameter(value, fixed=True) for name, value in fixed.items()}
    controller = sa.Controller(
        factory, k=sa.Parameter(0.2, high=0.5), order=sa.Parameter(5, 1, 40, integer=True), **parameters
    )
    result = sa.tune(Point, policy=controller, seed=0, workers=1, max_episodes=150, out="run")
    assert result.parameters["order"] == 9
    assert sa.load_policy("run", controller)(np.ones(2)) == pytest.approx(result.policy(np.ones(2)))


def test_no_scale_need_be_lucky():
    class Wide(Point):
        action_space = gym.spaces.Box(-1e6, 1e6, (2,), np.float32)

    assert sa.tune(Wide, seed=0, workers=1, max_episodes=1000).mean_return > -1
    nearly_zero = sa.Controller(lambda k: lambda seen: -k * seen, k=sa.Parameter(1e-9))
    assert sa.tune(Point, policy=nearly_zero, seed=0, workers=1, max_episodes=150).mean_return > -1


def test_the_first_steps_stay_near_a_working_controller():
    start = {"kp": 0.3, "ki": 0.02, "kd": 0.1}
    for more, most in (({}, 15), ({"max_move": 0.2}, np.exp(0.3))):
        first = sa.tune("SA/Plant-v0", env_kwargs=LAGS, policy_kwargs=start, **more, **RUN).history.iloc[0]
        assert all(1 / most <= first[name] / value <= most * (1 + 1e-9) for name, value in start.items())


@pytest.mark.parametrize(
    ("name", "env"), [("PPO", "CartPole-v1"), ("DQN", "CartPole-v1"), ("SAC", "Point-v0"), ("TD3", "Point-v0")]
)
def test_fine_tuning_goes_back_into_the_model(name, env):
    library = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    normalizer = VecNormalize(make_vec_env(env, seed=0))
    model = getattr(library, name)("MlpPolicy", normalizer, seed=0, policy_kwargs={"net_arch": [8]}).learn(120)
    result = sa.fine_tune(model, env, seed=0, max_episodes=400, max_steps=10_000, restarts=False, workers=1)
    assert result.mean_return > result.start_return
    for seen in np.random.default_rng(0).normal(size=(20, *model.observation_space.shape)):
        assert model.predict(normalizer.normalize_obs(seen), deterministic=True)[0] == pytest.approx(
            result.policy(seen)
        )


def pid_policy(env="SA/Plant-v0", **settings):
    kwargs = {"env_kwargs": LAGS} if isinstance(env, str) else {}
    with sa.Tuner(env, policy="pid", policy_kwargs=settings, **kwargs) as tuner:
        return tuner.policy


def as_exported(policy):
    sa.export(policy, "loop.c"), sa.export(policy, "loop.py")
    compiled = Compiled("loop", gym.spaces.Box(-np.inf, np.inf, (1,), np.float64))
    compiled.reset()
    return compiled, runpy.run_path("loop.py")["act"]


def test_the_bias_and_the_integrals_limits_hold_in_the_policy_and_its_exports():
    policy = pid_policy(kp=2, ki=4, kd=0, bias=40, integral_low=-1, integral_high=5)
    policy.save("policy.json")
    errors = [0, 1, 1, 1, -1, -1, -1, -1]
    for act in (sa.load_policy("policy.json"), *as_exported(policy)):
        assert [act(np.array([error, 0.0, 0.0]))[0] for error in errors] == [40, 44, 46, 47, 41, 39, 37, 37]
    with pytest.raises(sa.UsageError, match="integral_low must be below"):
        pid_policy(integral_low=1, integral_high=1)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_the_exports_hold_their_output_through_a_bad_reading(bad):
    for act in as_exported(pid_policy(kp=2, ki=2, kd=1)):
        assert [act(np.array([error, 0.0, 0.0]))[0] for error in (bad, 1, bad, 3, 3)] == [0, 3, 3, 10, 13]


def test_the_header_names_the_entries_as_harmless_text():
    def named():
        env = gym.make("SA/Plant-v0", **LAGS)
        env.unwrapped.metadata["observation_names"] = ["error", "level */ x\n#error", "wanted??/"]
        return env

    as_exported(pid_policy(named))
    assert "[0] error\n" in Path("loop.h").read_text() and "[1] level __ x__error\n" in Path("loop.h").read_text()


class Slower(gym.Wrapper):
    dt = 2.0


def short_plant():
    return gym.make("SA/Plant-v0", **LAGS)


@pytest.mark.parametrize(
    ("make", "period"),
    [
        (lambda: gym.wrappers.ClipAction(Slower(short_plant())), 2.0),
        (lambda: gym.wrappers.MaxAndSkipObservation(short_plant(), 3), 1.5),
        (lambda: gym.vector.SyncVectorEnv([lambda: Slower(short_plant())] * 2), 2.0),
        (lambda: gym.vector.AsyncVectorEnv([lambda: Slower(short_plant())] * 2), 2.0),
    ],
)
def test_the_period_is_that_of_the_environment_as_it_was_given(make, period):
    sa.export(pid_policy(make), "loop.c")
    assert f"LOOP_DT {period} " in Path("loop.h").read_text()


def test_an_init_with_another_period_is_converted_and_evaluating_one_is_warned_about():
    coarse, finer = pid_policy(kp=1, ki=0.1, kd=1), {**LAGS, "dt": 0.1}
    with sa.Tuner("SA/Plant-v0", env_kwargs=finer, init=coarse) as tuner:
        assert "init had dt = 0.5" in " ".join(tuner.notes) and tuner.policy.parameters == coarse.parameters
        assert sa.evaluate(tuner.policy, episodes=1).mean_return == pytest.approx(
            sa.evaluate(coarse, episodes=1).mean_return, rel=0.05
        )
    with pytest.warns(sa.TuningWarning, match="assumes dt = 0.5"):
        sa.evaluate(coarse, env_kwargs=finer, episodes=1)


def test_the_line_for_a_plc_gives_the_form_the_filter_and_the_period():
    sa.tune("SA/Plant-v0", env_kwargs=LAGS, policy_kwargs={"derivative_filter": 2, "bias": 1}, out="run", **RUN)
    page = sa.report("run").read_text()
    assert "Tf = 2, period = 0.5" in page and "u = 1 + Kc·(e + e/(Ti·s) + e·Td·s/(Tf·s + 1))" in page
    assert (
        page.index("Margins") < page.index("<h2>One episode") < page.index("<h2>Sensitivity") < page.index("<h2>Return")
    )


class Masked(AnySpaces):
    def action_masks(self):
        return np.ones(self.action_space.n, bool)


SEEN = gym.spaces.Box(np.array([-9.0, 1, -9]), np.array([9.0, 1, 9]), dtype=float)  # the middle one never varies


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("action", "settings"),
    [
        (gym.spaces.Box(-2, 3, (2,)), {}),
        (gym.spaces.Box(-2, 3, (2,)), {"policy": "mlp:3"}),
        (gym.spaces.MultiDiscrete([3, 2]), {}),
        (gym.spaces.Discrete(4), {"action_mask": True}),
        (gym.spaces.Box(-2, 3, (2,)), {"policy": "state-feedback"}),
        (
            gym.spaces.Box(-2, 3, (1,)),
            {"policy": "pid", "policy_kwargs": {"set_point_index": 2, "set_point_weight": 0.5}},
        ),
    ],
)
def test_exports_act_as_the_policy_does_on_readings_that_are_not_finite(action, settings):
    onnxruntime = pytest.importorskip("onnxruntime")
    policy = sa.tune(Masked(SEEN, action), max_episodes=60, seed=0, score_episodes=0, **settings).policy
    rng = np.random.default_rng(0)
    observations = rng.normal(size=(200, 3)).astype(np.float32).astype(float)
    observations[rng.random((200, 3)) < 0.25] = np.nan
    observations[rng.random((200, 3)) < 0.1] = np.inf
    masks = [np.array([False, True, False, True])] if settings.get("action_mask") else []
    expected = np.array([policy(each, *masks) for each in observations])
    assert np.isfinite(expected).all() and len(np.unique(expected)) > 1

    sa.export(policy, "bad.py"), sa.export(policy, "bad.c")
    module, compiled = runpy.run_path("bad.py"), Compiled("bad", action)
    compiled.reset()
    for mask in masks:
        ctypes.memmove(compiled.state, mask.tobytes(), mask.size)
    assert np.array([module["act"](each, *masks) for each in observations]) == pytest.approx(expected, abs=1e-6)
    assert np.array([compiled(each) for each in observations]) == pytest.approx(expected, abs=1e-6)
    if settings.get("policy") != "pid":
        given = {"observation": observations.astype(np.float32)}
        given |= {"action_mask": np.tile(masks[0], (200, 1))} if masks else {}
        (found,) = onnxruntime.InferenceSession(sa.export(policy, "bad.onnx")[0]).run(None, given)
        assert found == pytest.approx(expected, abs=1e-6)
