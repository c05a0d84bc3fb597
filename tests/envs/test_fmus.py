"""FMUs by the standard. Each is built from a small model, and its description is then edited."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import gymnasium as gym
import pytest

import sa_control as sa

FMI_2 = """
from pythonfmu import *
class Lag(Fmi2Slave):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.u, self.y, self.load, self.trip = 0.0, 0.0, 0.0, 1e9
        self.register_variable(Real("u", causality=Fmi2Causality.input))
        self.register_variable(Real("y", causality=Fmi2Causality.output))
        for name in ("load", "trip"):
            self.register_variable(Real(name, causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed))
    def do_step(self, time, dt):
        self.y += dt * (self.u + self.load - self.y)
        return self.y < self.trip
"""
FMI_3 = """
import numpy
from pythonfmu3 import *
class Lag(Fmi3Slave):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.time, self.u, self.y, self.k = 0.0, numpy.zeros(2), numpy.zeros(2), numpy.ones(2)
        self.register_variable(Float64("time", causality=Fmi3Causality.independent))
        roles = {"u": Fmi3Causality.input, "y": Fmi3Causality.output, "k": Fmi3Causality.parameter}
        for name, role in roles.items():
            more = {"variability": Fmi3Variability.fixed} if name == "k" else {}
            setter = lambda values, name=name: setattr(self, name, numpy.array(values))
            more |= {"dimensions": [Dimension(start="2")], "setter": setter}
            self.register_variable(Float64(name, causality=role, **more))
    def do_step(self, time, dt):
        self.y = self.k * self.u
        return Fmi3StepResult(terminateSimulation=time + dt > 0.99)
"""
SHORT = {"dt": 0.1, "duration": 4}


def built(factory, tool, source):
    folder = factory.mktemp(tool)
    (folder / f"{tool}_model.py").write_text(source)
    subprocess.run([sys.executable, "-m", tool, "build", "-f", f"{tool}_model.py"], cwd=folder, check=True)
    return folder / "Lag.fmu"


@pytest.fixture(scope="module")
def fmi_2(tmp_path_factory):
    return built(tmp_path_factory, "pythonfmu", FMI_2)


@pytest.fixture(scope="module")
def fmi_3(tmp_path_factory):
    return built(tmp_path_factory, "pythonfmu3", FMI_3)


def edited(path, change):
    """A copy in which `change(name, content)` gives each file's content, or None to leave it out."""
    with zipfile.ZipFile(path) as old, zipfile.ZipFile("Edited.fmu", "w") as new:
        for name in old.namelist():
            if (content := change(name, old.read(name))) is not None:
                new.writestr(name, content)
    return "Edited.fmu"


def under(env, action):
    """The last observation, each reward, and whether the episode terminated, under a constant action."""
    env.reset(seed=0)
    rewards, terminated, truncated = [], False, False
    while not (terminated or truncated):
        observation, reward, terminated, truncated, _ = env.step(action)
        rewards.append(reward)
    env.close()
    return observation, rewards, terminated


@pytest.mark.parametrize("env_id", ["SA/FMU-v0", "SA/FMU-v1"])
def test_a_model_that_stops_ends_the_episode_and_gains_nothing_by_it(fmi_2, env_id):
    _, rewards, terminated = under(gym.make(env_id, path=fmi_2, trip=1.05, **SHORT), [11.0])
    assert terminated and len(rewards) == 1 and sum(rewards) < -3.9


def test_arrays_have_an_entry_for_each_element_and_fmi_3_can_stop(fmi_3):
    env = gym.make("SA/FMU-v0", path=fmi_3, k=[2.0, 3.0], **SHORT)
    observation, rewards, terminated = under(env, [1.0, 10.0])
    assert observation[2:4].tolist() == [2, 30] and terminated and len(rewards) == 10
    assert env.metadata["action_names"] == ["u[0]", "u[1]"]


def test_the_period_is_a_multiple_of_a_fixed_internal_step(fmi_3):
    path = edited(fmi_3, lambda _, text: text.replace(b"<CoSimulation ", b'<CoSimulation fixedInternalStepSize="0.1" '))
    assert [gym.make("SA/FMU-v1", path=path, duration=each).unwrapped.dt for each in (2, 140)] == [0.1, 0.3]
    with pytest.raises(ValueError, match="multiple, such as 0.2"):
        gym.make("SA/FMU-v1", path=path, duration=2, dt=0.17)


def test_bounds_come_from_the_declared_type_unless_the_variable_has_its_own(fmi_2):
    valve = (
        b'<TypeDefinitions><SimpleType name="V"><Real min="0" max="9"/></SimpleType></TypeDefinitions><LogCategories>'
    )

    def typed(name, text):
        return text.replace(b"<LogCategories>", valve).replace(
            b"<Real start", b'<Real declaredType="V" max="2" start', 1
        )

    space = gym.make("SA/FMU-v1", path=edited(fmi_2, typed), **SHORT).action_space
    assert (space.low[0], space.high[0]) == (0, 2)


def test_a_name_that_is_both_the_models_and_ours_must_be_told_apart(fmi_2):
    with pytest.raises(ValueError, match="load is both.*parameters="):
        gym.make("SA/FMU-v1", path=fmi_2, load=3.0, **SHORT)
    env = gym.make("SA/FMU-v1", path=fmi_2, parameters={"load": 3.0}, load=0.5, dt=0.1, duration=40)
    assert under(env, [0.0])[0][1] == pytest.approx(3.5)


def test_the_default_load_would_move_the_output_by_half_a_step(fmi_2):
    env = gym.make("SA/FMU-v1", path=fmi_2, set_point=40, dt=0.1, duration=40)
    assert under(env, [40.0])[0][1] == pytest.approx(60, rel=0.01)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda name, content: None if name.endswith(".so") else content, "no library for linux64, only: .*win64"),
        (lambda name, content: b"text" if name.endswith(".so") else content, "library cannot be loaded"),
    ],
)
def test_a_library_that_does_not_load_is_named_and_leaves_the_folder_alone(fmi_2, change, words):
    before = os.getcwd()
    with pytest.raises(sa.UsageError, match=words):
        sa.tune("SA/FMU-v1", env_kwargs={"path": edited(fmi_2, change), **SHORT})
    assert os.getcwd() == before


@pytest.mark.parametrize("env_id", ["SA/FMU-v0", "SA/FMU-v1"])
def test_it_takes_render_mode(env_id, fmi_2):
    with gym.make(env_id, path=fmi_2, render_mode=None, **SHORT) as env:
        assert env.render_mode is None


def test_a_run_goes_on_from_another_folder_if_it_is_the_same_model(fmi_2, monkeypatch):
    Path("Lag.fmu").symlink_to(fmi_2)
    first = sa.tune("SA/FMU-v1", env_kwargs={"path": "Lag.fmu", **SHORT}, seed=0, max_episodes=15, workers=1, out="run")
    monkeypatch.chdir("run")
    with pytest.raises(sa.UsageError, match="Give its full path"):
        sa.tune(resume=".")
    with pytest.raises(sa.UsageError, match="contradicts"):
        sa.tune(resume=".", env_kwargs={"path": fmi_2, **SHORT, "trip": 2})
    resumed = sa.tune(resume=".", env_kwargs={"path": fmi_2, **SHORT}, max_episodes=30)
    assert resumed.history.iloc[:1].equals(first.history.iloc[:1]) and resumed.episodes > first.episodes


def test_single_precision_ports_go_through_their_own_calls(fmi_3, monkeypatch):
    """The tool that builds these FMUs has no Float32, so the calls are passed on to its Float64 ones."""
    from fmpy.fmi3 import FMU3Slave

    def single(name, text):
        return re.sub(rb'<Float64( name="[uy]".*?)</Float64>', rb"<Float32\1</Float32>", text, flags=re.S)

    calls = set()
    for verb in ("get", "set"):
        double = getattr(FMU3Slave, f"{verb}Float64")
        monkeypatch.setattr(FMU3Slave, f"{verb}Float32", lambda *each, f=double: calls.add(f.__name__) or f(*each))
    path = edited(fmi_3, lambda name, text: single(name, text) if name.endswith(".xml") else text)
    observation, _, _ = under(gym.make("SA/FMU-v0", path=path, k=[2.0, 3.0], **SHORT), [1.0, 10.0])
    assert observation[2:4].tolist() == [2, 30] and len(calls) == 2
