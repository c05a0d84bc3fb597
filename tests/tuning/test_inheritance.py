"""What a stored run passes on, and what a folder that somebody sent may not do."""

import json
import shutil
import socket
import sys
import tomllib
import warnings
import zipfile
from pathlib import Path

import gymnasium as gym
import pytest
from devices import JOB, Oven
from hypothesis import given, settings
from hypothesis import strategies as st
from support import LAGS, Point

import sa_control as sa
from sa_control.app.cli.main import main
from sa_control.app.evaluation import Evaluator
from sa_control.app.tuner import run_of
from sa_control.core.common.withholding import is_secret_name
from sa_control.core.settings.config import read_config

pytestmark = pytest.mark.filterwarnings("ignore::sa_control.TuningWarning", "error:max_steps ran out")
QUICK = {"seed": 0, "workers": 1, "max_steps": 600, "score_episodes": 2}
GUARDED = {"rig": True, "interlocks": ["core <= 90"], "episode_timeout": 50, "specs": ["heat <= 60"]}
GUARDED |= {"max_sensitivity": 1.5}


class Simulated(Oven):
    make_safe = None


class Remote(Point):
    def __init__(self, goal=(0, 0), **more):
        super().__init__(goal)
        self.given = Remote.latest = more


gym.register("OtherOven-v0", Oven)
gym.register("Simulated-v0", Simulated)
gym.register("Remote-v0", Remote, max_episode_steps=20)


def settings_of(**arguments):
    with sa.Tuner(**arguments) as tuner:
        return run_of(tuner).task.settings


def evaluated_in(env, **more):
    return Evaluator("run", env, **more).settings


def started_in(env, **more):
    return settings_of(env=env, init="run", max_episodes=50, **more)


@pytest.mark.parametrize("way", [evaluated_in, started_in])
@pytest.mark.parametrize("env", [None, "Oven-v0", "devices:Oven", "OtherOven-v0", Oven, Oven(), lambda: Oven()])
def test_guards_and_limits_hold_for_whatever_may_be_the_same_plant(way, env):
    sa.tune("Oven-v0", **JOB | GUARDED, max_episodes=1, out="run")
    assert {name: way(env).given().get(name) for name in GUARDED} == GUARDED
    as_simulator = way(env, rig=False)
    assert not (as_simulator.rig or as_simulator.interlocks or as_simulator.episode_timeout)
    assert not way("Simulated-v0").given().keys() & GUARDED.keys()


def test_they_hold_for_a_resume_and_a_config_and_no_comparison_runs_a_rig():
    sa.tune(oven := Oven(), **JOB | GUARDED, max_episodes=1, out="run")
    for way in ("resume", "config"):
        assert {name: settings_of(env=oven, **{way: "run"}).given().get(name) for name in GUARDED} == GUARDED
    for way in ({"init": "run"}, {"config": "run"}):
        with pytest.raises(sa.UsageError, match="comparison"):
            sa.compare(oven, "auto", 1, **way)
    assert oven.resets == 1


def test_the_limit_on_ms_holds_in_evaluate_init_and_compare():
    plant = {"num": [2], "den": [30, 13, 1], "dead_time": 2}
    job = {"env_kwargs": plant, "max_episodes": 30, "seed": 0, "workers": 1, "score_episodes": 2}
    sa.tune("SA/Plant-v1", **job, out="run")
    assert sa.evaluate("run", episodes=1).specs_met
    stronger = sa.evaluate("run", episodes=1, env_kwargs={"gain": 1.5})
    assert stronger.specs_met is False and stronger.specs["value"][0] == stronger.margins.max_sensitivity > 1.6
    assert sa.evaluate("run", episodes=1, env_kwargs={"gain": 1.5}, specs=[]).specs_met is None
    assert started_in(lambda: gym.make("SA/Plant-v0", **LAGS)).max_sensitivity == 1.6
    assert "specs_met" in sa.compare(None, "auto", 1, init="run", max_steps=3000, score_episodes=1).runs


def test_an_argument_replaces_only_its_own_unless_a_new_run_names_its_environment():
    sa.tune("Remote-v0", env_kwargs={"a": 1, "b": 2}, out="run", **QUICK)
    merged, more = {"a": 1, "b": 3}, {"env_kwargs": {"b": 3}}
    assert evaluated_in(None, **more).env_kwargs == evaluated_in("Remote-v0", **more).env_kwargs == merged
    assert started_in(None, **more).env_kwargs == settings_of(config="run", **more).env_kwargs == merged
    assert started_in("Remote-v0").env_kwargs is evaluated_in("Point-v0").env_kwargs is None


def test_the_class_that_a_run_was_given_gets_its_arguments_again():
    sa.tune(Remote, env_kwargs={"a": 1}, out="run", **QUICK)
    assert evaluated_in(Remote).env_kwargs == {"a": 1}
    assert evaluated_in(lambda: Remote()).env_kwargs is evaluated_in(Point).env_kwargs is None


WAYS_IN = [
    lambda **more: sa.evaluate("sent", episodes=1, **more),
    lambda **more: sa.evaluate(sa.load_policy("sent/policy.json"), episodes=1, **more),
    lambda **more: sa.Tuner(resume="sent", **more).close(),
    lambda **more: sa.Tuner(config="sent", **more).close(),
    lambda **more: sa.Tuner(init="sent", **more).close(),
    lambda **more: sa.compare(algo="auto", seeds=1, init="sent", max_steps=100, score_episodes=1, **more),
    lambda **more: sa.compare(resume="sent/study", **more),
]


def send(env, folder="sent", **more):
    sa.tune(env, out=folder, **QUICK, **more)
    sa.compare(env, "auto", 1, out=f"{folder}/study", max_steps=100, score_episodes=1, **more)


@pytest.fixture
def forget():
    """Makes this process one that has never imported the test's modules."""

    def forget():
        Path("ran").unlink(missing_ok=True)
        for name in [name for name in sys.modules if name.partition(".")[0] in ("sent", "beside")]:
            del sys.modules[name]

    yield forget
    forget()


def test_a_module_in_the_folder_runs_only_if_the_user_names_it(forget, monkeypatch):
    Path("sent/study").mkdir(parents=True)
    Path("sent/study/helper.py").write_text(f"open({str(Path('ran').absolute())!r}, 'w').close()")
    send(name := "sent.study.helper:Point-v0")
    for way in WAYS_IN:
        forget()
        with pytest.raises(sa.UsageError, match=f"--env {name}"):
            way()
        assert not Path("ran").exists()
        way(env=name)
        assert Path("ran").exists()
    forget()
    Path("sent/policy.json").write_text(Path("sent/policy.json").read_text().replace("sent.study.helper", "numpy"))
    monkeypatch.chdir("sent")
    with pytest.raises(sa.UsageError, match="lies in its folder"):  # where any file could shadow a library
        sa.evaluate(".")


def test_a_controller_in_the_folder_is_not_imported_by_its_settings(forget):
    Path("sent").mkdir()
    Path("sent/law.py").write_text(
        "import sa_control as sa\nopen('ran', 'w').close()\n"
        "p = sa.Controller(lambda k: lambda x: -k * x, k=sa.Parameter(1))"
    )
    sa.tune("Point-v0", policy="sent.law:p", out="sent", **QUICK)
    forget()
    with pytest.raises(sa.UsageError, match="--policy sent.law:p"):
        sa.tune(config="sent/settings.toml")
    assert not Path("ran").exists()


def test_any_other_module_is_named_before_it_is_imported(forget):
    Path("beside.py").write_text("open('ran', 'w').close()")
    send("beside:Point-v0")
    Path("job.toml").write_text('env = "beside:Point-v0"')
    shutil.copy("sent/policy.json", "own.json")
    for way in [*WAYS_IN, lambda: sa.Tuner(config="job.toml"), lambda: sa.evaluate("own.json")]:
        forget()
        with warnings.catch_warnings(action="error"), pytest.raises(sa.TuningWarning, match="'beside'"):
            way()
        assert not Path("ran").exists()


@pytest.mark.parametrize("name", ["model.fmu", "model.csv"])
def test_an_fmu_in_the_folder_is_loaded_only_if_the_user_names_it(name):
    Path("sent/study").mkdir(parents=True)
    Path("sent/study/data.csv").write_text("1,2")
    with zipfile.ZipFile(path := f"sent/study/{name}", "w") as archive:
        archive.writestr("modelDescription.xml", "")
    send("Remote-v0", env_kwargs={"path": path, "data": "sent/study/data.csv"})
    for way in WAYS_IN:
        Remote.latest = None
        with pytest.raises(sa.UsageError, match=f"{name}.*give path yourself"):
            way()
        assert Remote.latest is None
        way(env_kwargs={"path": path})
        assert Remote.latest["data"]


def test_a_stored_cluster_is_never_dialled():
    with socket.create_server(("127.0.0.1", 0)) as listener, pytest.MonkeyPatch.context() as patch:
        address = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        patch.setattr("sa_control.app.start.requested_backend", lambda _: None)
        sa.tune("Point-v0", cluster=address, out="sent", **QUICK | {"workers": 50})
        patch.undo()
        for way in ("resume", "config"):
            with pytest.warns(sa.TuningWarning, match="cluster"):
                found = settings_of(**{way: "sent"})
            assert found.cluster is found.workers is None
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_an_argument_that_contains_itself_is_left_out_of_the_files():
    tree = {"api_token": "made-up", "children": []}
    tree["children"].append({"parent": tree})
    arguments = {"env_kwargs": {"tree": tree}}
    sa.tune("Remote-v0", out="run", **arguments, **QUICK)
    assert not any(b"made-up" in path.read_bytes() for path in Path("run").iterdir())
    with pytest.raises(sa.UsageError, match="Give env_kwargs again"):
        sa.tune(resume="run")
    assert sa.tune(resume="run", max_steps=1000, **arguments).steps > QUICK["max_steps"]


def test_which_names_mark_a_secret():
    secrets = "token api_token apiKey API-KEY X-Api-Key db_password2 AWS_SECRET_ACCESS_KEY Authorization mqtt_pass pwd"
    others = "tokenizer token_file password_env key sort_key bypass pass_band low_pass highPass author secretary path"
    assert all(map(is_secret_name, secrets.split())) and not any(map(is_secret_name, others.split()))


@pytest.mark.parametrize(
    "secret",
    [
        {"env_kwargs": {"api_token": "made-up"}},
        {"env_kwargs": {"link": {"host": "rig", "auth": ("me", "made-up")}}},
        {"env_kwargs": {"broker": "mqtt://me:made-up@rig"}},
        {"reset_options": {"password": "made-up"}},
        {"variants": {"token": {"kind": "plain"}, "b": {"secret": "made-up"}}},
    ],
)
def test_no_file_holds_a_secret_and_it_is_given_again(secret):
    send("Remote-v0", **secret)
    started = sa.tune(init="sent", out="sent/next", **QUICK, **secret)
    started.policy.save("sent/own.json"), sa.report("sent"), sa.report("sent/study"), sa.export("sent", "sent/p.py")
    assert not [file for file in Path("sent").rglob("*.*") if b"made-up" in file.read_bytes()]
    assert "variants" not in secret or "plain" in Path("sent/policy.json").read_text()
    assert sa.evaluate(started.policy, episodes=1).steps  # which still has it
    for way in WAYS_IN:
        with pytest.raises(sa.UsageError, match=f"no file holds a secret.* again, in {next(iter(secret))}"):
            way()
        way(**secret)


def test_a_secret_is_not_echoed_and_may_change():
    with pytest.raises(sa.UsageError) as caught:
        sa.tune("Point-v0", env_kwargs={"token": "made-up"})
    assert "made-up" not in str(caught.value)
    sa.tune("Remote-v0", env_kwargs={"token": "old", "a": 1}, out="run", **QUICK)
    sa.tune(resume="run", env_kwargs={"token": "new"}, max_steps=600)
    assert Remote.latest == {"token": "new", "a": 1}


@settings(max_examples=15)
@given(st.sampled_from(["$5 valve", "$tuple", "$dict", "a.b", '"', "\x1b[2J"]) | st.text(max_size=4), st.booleans())
def test_a_label_comes_back_from_settings_toml(tmp_path_factory, name, is_alone):
    variants, folder = {name: {name: (1, 2)}} | ({} if is_alone else {"other": {}}), tmp_path_factory.mktemp("run")
    sa.Tuner("Remote-v0", variants=variants, out=folder).close()
    assert tomllib.loads((folder / "settings.toml").read_text("utf-8"))
    assert read_config(folder).settings["variants"] == variants


def test_a_label_stays_text_in_the_terminal(capfd):
    name = "$a_$\x1b[2J\x9b\r\u202e"
    flags = ["--env", "SA/Process-v0", "--variants", json.dumps({name: {}, "b": {}}), "--spec", "overshoot <= -1"]
    assert main(["tune", *flags, "--max-episodes", "40", "--score-episodes", "2", "--out", "run"]) == 0
    assert main(["evaluate", "run", "--episodes", "1"]) == main(["report", "run"]) == 0
    assert main(["evaluate", "run", "--env", f"{name}:X"]) == main(["evaluate", name]) == 2
    shown = "".join(capfd.readouterr())
    assert r"$a_$\x1b[2J\x9b\r\u202e" in shown and not set(shown) & set("\x1b\x9b\r\u202e")
