import contextlib
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, assert_same_run, bench_of, drive

import sa_control as sa
from sa_control.app.tuner import run_of
from sa_control.core.settings.config import read_config
from sa_control.core.storage.layout import VERSIONS
from sa_control.core.storage.migrations import migrate
from sa_control.core.storage.records import decode

SAMPLES = ROOT / "tests/samples/version-1"
CONFIG = 'env = "Drift-v0"\nmax_steps = 1000\nseed = 3\n[env_kwargs]\nevery = 7\n'
SAVED_AS = [
    lambda text: text.encode("utf-8-sig"),
    lambda text: text.encode("utf-16"),
    lambda text: text.encode("utf-16-be"),
    lambda text: text.replace("\n", "\r\n").encode(),
    lambda text: (
        text.replace("max_steps", "Max-Steps").replace("env_kwargs", "ENV-KWARGS").replace("gain", "GAIN").encode()
    ),
]


@pytest.mark.parametrize("save", SAVED_AS)
def test_files_as_people_save_them(save):
    Path("настройки 1.toml").write_bytes(save(CONFIG))
    assert read_config("настройки 1.toml").settings == {
        "env": "Drift-v0",
        "max_steps": 1000,
        "seed": 3,
        "env_kwargs": {"every": 7},
    }
    Path("策略 1.json").write_bytes(save((SAMPLES / "network/policy.json").read_text()))
    assert sa.evaluate("策略 1.json", episodes=1) == sa.evaluate(SAMPLES / "network", episodes=1)


@pytest.mark.parametrize("budget", ["1e6", "1_000_000", '"1000k"', '"1M"', '"1e6"'])
def test_budgets_as_people_write_them(budget):
    Path("config.toml").write_text(f"max_steps = {budget}")
    assert read_config("config.toml").settings == {"max_steps": 10**6}


def test_keywords_win_and_saved_settings_are_a_config():
    Path("config.toml").write_text(CONFIG)
    first = sa.tune(config="config.toml", seed=4, out="run", target="none", env_kwargs={"fault": None})
    assert first.seed == 4
    assert_same_run(first, sa.tune(config="run/settings.toml"))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("max_step = 5", "Did you mean 'max_steps'"),
        ('env = "Drift', "cut off"),
        ("", "no settings"),
        ("format_version = 99", "newer"),
        ("seed = 1\nSEED = 2", "twice"),
        ("max_steps = -1", "max_steps"),
        ("directions = " + "[" * 5000 + "]" * 5000, "nested"),
        ("#" * 17 * 2**20, "too large"),
    ],
    ids=range(8),
)
def test_a_bad_config_gets_one_line(content, words):
    Path("config.toml").write_text(content)
    with pytest.raises(sa.UsageError, match=rf"^config.toml: [^\n]*{words}[^\n]*$"):
        sa.tune(config="config.toml")


def test_a_bad_policy_file_gets_one_line():
    text = (SAMPLES / "network/policy.json").read_text()
    for content, words in (
        (text[:200], "cut off"),
        (text.replace('_version": 1', '_version": 99'), "newer"),
        ("[" * 10**5, "nested"),
    ):
        Path("policy.json").write_text(content)
        with pytest.raises(sa.UsageError, match=rf"^policy.json: [^\n]*{words}[^\n]*$"):
            sa.load_policy("policy.json")
    with pytest.raises(sa.UsageError, match="policy.json: the policy is for the observation space"):
        sa.evaluate(SAMPLES / "network", "Acrobot-v1")


@pytest.mark.parametrize("parameters", [{"kp": None, "ki": 1, "kd": 1}, {"kp": 1, "ki": 1}])
def test_a_lost_gain_is_not_replaced_by_a_default(parameters):
    document = json.loads((SAMPLES / "pid/policy.json").read_text())
    Path("policy.json").write_text(json.dumps({**document, "parameters": parameters}))
    with pytest.raises(sa.UsageError, match="kp"):
        sa.load_policy("policy.json")


LOADERS = {
    "network/policy.json": lambda path: sa.load_policy(path)(np.zeros(4)),
    "pid/policy.json": lambda path: sa.load_policy(path)(np.zeros(3)),
    "optimizer.json": sa.load_optimizer,
    "pid/settings.toml": read_config,
    "pid/checkpoint.json": lambda path: sa.Tuner(resume=path.parent).close(),
    "pid/checkpoint.rows": lambda path: sa.Tuner(resume=path.parent).close(),
}


@pytest.mark.parametrize("name", LOADERS)
@given(st.floats(0, 1), st.integers(0, 10**6), st.binary(max_size=3))
def test_damaged_bytes_raise_only_our_error(name, place, lost, inserted):
    shutil.copytree(SAMPLES, "copy", dirs_exist_ok=True)
    data = (path := Path("copy", name)).read_bytes()
    path.write_bytes(data[: int(place * len(data))] + inserted + data[int(place * len(data)) + lost :])
    with contextlib.suppress(sa.UsageError):
        LOADERS[name](path)


@pytest.mark.parametrize("name", ["network/policy.json", "pid/policy.json"])
def test_every_wrong_value_in_a_policy_raises_only_our_error(name):
    document = json.loads((SAMPLES / name).read_text())
    refused = 0
    for parent in (document, *(value for value in document.values() if isinstance(value, dict))):
        for key, original in list(parent.items()):
            for wrong in (None, "x", -1, 1e300, [], [10**12], {}, [[1]], float("nan")):
                parent[key] = wrong
                Path("policy.json").write_text(json.dumps(document))
                try:
                    sa.load_policy("policy.json")
                except sa.UsageError:
                    refused += 1
            parent[key] = original
    assert refused > 100


SAME_NEXT_STEP = {("newton", 1), ("newton", 2), ("pid", 2), ("pid", 3)}  # which no changed rule touches


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_samples_still_open_whole(version):
    shutil.copytree(SAMPLES.with_name(f"version-{version}"), "copy")
    expected = json.loads(Path("copy/expected.json").read_text())
    for name in expected.keys() - {"optimizer", "comparison"}:
        assert sa.evaluate(f"copy/{name}", episodes=2).mean_return == pytest.approx(expected[name]["evaluation"])
        assert read_config(f"copy/{name}").settings["seed"] == 0
        assert sa.report(f"copy/{name}").exists()
        last_row = pd.read_csv(f"copy/{name}/history.csv").iloc[-1]
        with sa.Tuner(resume=f"copy/{name}") as tuner:
            assert tuner.history["steps"].tolist() == expected[name]["steps"]
            has_changed = version < 4
            assert sum("goes on from its θ" in note for note in tuner.notes) == has_changed
            run = run_of(tuner)
            iterate = run.referee.bench.training.current().theta
            assert last_row[run.history.labels].tolist() == pytest.approx(iterate[: len(run.history.labels)])
            if (version, name) == (1, "network"):
                assert iterate == pytest.approx(sa.load_policy(SAMPLES / name).theta)
            if version in (2, 3) and name == "network":
                stored = json.loads((SAMPLES.with_name(f"version-{version}") / name / "checkpoint.json").read_text())
                search = stored["state"]["run"]["training"]["search"]
                answer = decode(np.ndarray, search["pace"]["mean"] if version == 2 else search["x"])
                assert answer.any() and np.array_equal(run.referee.bench.training.search.answer, answer)
            step = tuner.step()["step_length"]
            is_the_same_step = not has_changed or (name, version) in SAME_NEXT_STEP
            assert step == pytest.approx(expected[name]["next_step"]) if is_the_same_step else step > 0
    optimizer = sa.load_optimizer("copy/optimizer.json")
    optimizer.tell(np.arange(1, 5 if version == 1 else 6))
    assert drive(optimizer, np.sum, 1).x == pytest.approx(expected["optimizer"])
    assert sa.compare(resume="copy/comparison").summary["return_iqm"].tolist() == pytest.approx(expected["comparison"])


@pytest.mark.parametrize("repeatable", [True, False])
def test_a_version_1_run_remembers_whether_a_seed_repeats_an_episode(repeatable, monkeypatch):
    def as_if_stored(kind, version, stored):
        if version == 1:
            stored["run"]["training"]["repeatable"] = repeatable
        return migrate(kind, version, stored)

    monkeypatch.setattr("sa_control.core.storage.state_files.migrate", as_if_stored)
    shutil.copytree(SAMPLES / "pid", "run")
    with sa.Tuner(resume="run") as tuner:
        state = bench_of(tuner).calibration.state
        assert state.done and state.repeatable is repeatable


@pytest.mark.parametrize("version", [3, 4])
def test_a_stored_rig_goes_on(version):
    shutil.copytree(SAMPLES.with_name(f"version-{version}") / "rig", "run")
    result = sa.tune(resume="run", max_episodes=3)
    assert [each["steps"] for each in result.rig.episodes] == [20] * 3 and result.mean_return > result.start_return


@pytest.mark.parametrize("version", [3, 4])
def test_a_network_that_was_exploring_goes_on_from_its_policy(version):
    shutil.copytree(SAMPLES.with_name(f"version-{version}") / "explored", "run")
    stored = sa.load_policy("run")
    with sa.Tuner(resume="run") as tuner:
        assert any("goes on from its θ" in note for note in tuner.notes) == (version < 4)
        assert stored.theta.any() and np.array_equal(tuner.policy.theta, stored.theta)
        assert np.array_equal(tuner.policy(np.full(2, 0.1)), stored(np.full(2, 0.1)))
        for _ in range(2):
            tuner.step()
        assert len(tuner.history) == 4


def test_a_version_1_optimizer_takes_the_probes_that_it_had_asked_for_at_a_bound():
    folder = SAMPLES.with_name("version-1-bounded")
    expected, optimizer = (
        json.loads((folder / "expected.json").read_text()),
        sa.load_optimizer(folder / "optimizer.json"),
    )
    assert optimizer.ask().points == pytest.approx(np.array(expected["points"]))
    optimizer.tell(((np.array(expected["points"]) - [0.3, 5, -1]) ** 2).sum(axis=1))
    assert optimizer.x == pytest.approx(expected["x"])


def keys_in(stored, path=""):
    """Every key of a record at any depth, by its path."""
    if isinstance(stored, list):
        return {key for each in stored for key in keys_in(each, path)}
    if not isinstance(stored, dict) or "$float" in stored:
        return set()
    return {key for name, each in stored.items() for key in {f"{path}/{name}", *keys_in(each, f"{path}/{name}")}}


@pytest.mark.parametrize("name", ["limit", "network", "newton", "pid", "rig", "surrogate", "explored"])
def test_a_checkpoint_is_written_with_the_keys_of_the_newest_sample(name):
    """A field that is added or renamed changes the format, and so needs `stored_as` or a new version."""
    sample = SAMPLES.with_name(f"version-{VERSIONS['checkpoint']}") / name
    shutil.copytree(sample, "run")
    with sa.Tuner(resume="run") as tuner:
        written = run_of(tuner).state.encoded()
    assert keys_in(written) == keys_in(json.loads((sample / "checkpoint.json").read_text())["state"]["run"])
