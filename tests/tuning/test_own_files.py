"""Nothing of the user's is lost: their own files, their edits of ours, and a verified policy."""

import errno
import itertools
import json
import os
import shutil
import warnings
from pathlib import Path
from xml.etree import ElementTree

import filelock
import imageio.v2 as imageio
import numpy as np
import onnx
import pytest
from support import ROOT, assert_same_run

import sa_control as sa
from sa_control.app.cli.main import main
from sa_control.core.common.own_files import write_sealed

pytestmark = pytest.mark.filterwarnings("ignore:The loop is fragile")
QUICK = {"seed": 0, "workers": 1, "score_episodes": 2}
LOOP = {"env": "SA/Process-v0", "max_episodes": 60, "specs": ["overshoot <= 0.05"], **QUICK}
SAMPLES, MINE = ROOT / "tests/samples", b"my own work\n"


def contents(folder="."):
    return {
        path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file() and "lock" not in path.name
    }


def ctrl_c(tuner):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("heater.py", lambda: sa.export(SAMPLES / "version-3/pid", "heater.py")),
        ("heater.h", lambda: sa.export(SAMPLES / "version-3/pid", "heater.c")),
        ("data.json", lambda: sa.load_policy(SAMPLES / "version-3/pid").save("data.json")),
        ("data.json", lambda: sa.optimizer("auto", [0.0]).save("data.json")),
        ("summary.csv", lambda: sa.compare("SA/Quadratic-v0", "1spsa", 1, max_steps=20, out=".")),
        *((name, lambda: sa.Tuner("Point-v0", out=".").close()) for name in ("start.json", "recorded_steps.npz")),
    ],
)
def test_a_file_of_the_users_is_refused_and_nothing_is_written(name, write):
    Path(name).write_bytes(MINE)
    with pytest.raises(sa.UsageError, match=name):
        write()
    assert contents() == {name: MINE}
    Path(name).unlink()
    write()


GROWING = itertools.count(1000, 1500)


def video(name):
    assert main(["evaluate", "run", "--episodes", "1", "--max-episode-steps", "3", "--video", name]) == 0


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("p.py", lambda: sa.export("run", "p.py")),
        ("p.h", lambda: sa.export("run", "p.c")),
        ("p.onnx", lambda: onnx.checker.check_model(sa.export("run", "p.onnx")[0])),
        ("p.gif", lambda: video("p.gif") or imageio.mimread("p.gif")),
        ("p.mp4", lambda: video("p.mp4") or imageio.mimread("p.mp4")),
        ("run/returns.png", lambda: sa.report("run") and imageio.imread("run/returns.png")),
        ("run/report.html", lambda: sa.report("run")),
        ("run/history.csv", lambda: sa.tune(resume="run", max_steps=next(GROWING), target="none")),
        ("study/runs.csv", lambda: sa.compare("SA/Quadratic-v0", "1spsa", 1, max_steps=20, out="study")),
    ],
)
def test_our_own_file_is_replaced_and_an_edited_one_is_kept(name, write, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    sa.tune("CartPole-v1", max_steps=400, out="run", **QUICK)
    write(), write()
    assert not list(Path().rglob("*.1.*"))
    edited = (path := Path(name)).read_bytes() + MINE
    path.write_bytes(edited)
    with warnings.catch_warnings(action="ignore"):
        write()
    assert path.with_stem(f"{path.stem}.1").read_bytes() == edited and MINE not in path.read_bytes()


def test_a_sealed_drawing_is_still_xml():
    write_sealed("fit.svg", "<svg/>")
    assert ElementTree.parse("fit.svg").getroot().tag == "svg"


def test_edits_of_a_runs_settings_and_policy_are_kept_when_it_goes_on():
    sa.tune(out="run", **LOOP)
    Path("run/settings.toml").write_bytes(MINE.replace(b"my", b"# my") + Path("run/settings.toml").read_bytes())
    policy = json.loads(Path("run/policy.json").read_text())
    Path("run/policy.json").write_text(json.dumps(policy | {"parameters": {"kp": 0.125, "ki": 0.1, "kd": 0.1}}))
    Path("run/.notes.draft").write_bytes(MINE)
    with pytest.warns(sa.TuningWarning, match="is kept as"):
        sa.tune(resume="run", max_episodes=90)
    assert MINE in contents("run")["settings.1.toml"] and contents("run")[".notes.draft"] == MINE
    assert sa.load_policy("run/policy.1.json").parameters["kp"] == 0.125


@pytest.mark.parametrize("sample", [None, "version-1/pid", "version-2/pid", "version-3/pid", "version-3/network"])
def test_a_verified_policy_stays_until_another_is_verified(sample):
    shutil.copytree(SAMPLES / sample, "run") if sample else sa.tune(out="run", **LOOP)
    before, more = contents("run"), {"max_episodes": 400, "max_steps": 10**6, "target": "none"}
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt), warnings.catch_warnings(action="ignore"):
            sa.tune(resume="run", callback=ctrl_c, **more)
    after = contents("run")
    assert after["policy.json"] == before["policy.json"] and after["earlier_result.json"] == before["result.json"]
    assert after["history.csv"] != before["history.csv"] and "result.json" not in after
    result = sa.tune(resume="run", callback=lambda _: True, **more)
    assert sa.load_policy("run").parameters == result.parameters and "earlier_result.json" not in contents("run")
    assert contents("run")["policy.json"] != before["policy.json"]


def test_a_resume_that_finds_nothing_within_the_specs_hands_the_verified_gains_back(monkeypatch):
    first = sa.tune(out="run", **LOOP | {"specs": ["overshoot <= 0.05", "steady_error <= 0.05"], "max_episodes": 150})

    def only_wild_gains(run, chosen):
        return [chosen._replace(theta=8 * chosen.theta)]

    monkeypatch.setattr("sa_control.core.tuning.closing.finish.Finish._with_fallbacks", only_wild_gains)
    second = sa.tune(resume="run", max_episodes=200)
    assert first.specs_met and second.specs_met and second.parameters == first.parameters


def test_a_stop_without_a_score_keeps_a_copy_of_the_verified_policy():
    first = sa.tune("Point-v0", max_steps=400, out="run", **QUICK)
    with pytest.warns(sa.TuningWarning, match="policy.1.json"):
        sa.tune(resume="run", max_steps=900, score_episodes=0)
    assert np.array_equal(sa.load_policy("run/policy.1.json").theta, first.theta)


def test_gains_that_were_never_verified_are_exported_with_a_warning():
    with pytest.raises(KeyboardInterrupt):
        sa.tune(out="run", callback=ctrl_c, **LOOP)
    with pytest.warns(sa.TuningWarning, match="not verified"):
        sa.export("run", "loop.c")
    sa.tune(resume="run")
    with warnings.catch_warnings(action="error"):
        sa.export("run", "loop.c")


@pytest.mark.filterwarnings("ignore:.* is kept as")
@pytest.mark.parametrize("name", ["policy.json", "result.json", "history.csv", "settings.toml"])
@pytest.mark.parametrize("share", [None, 0.05, 0.5])
def test_a_resume_mends_a_file_that_is_lost_or_cut_off(name, share):
    first = sa.tune("Point-v0", max_steps=600, out="run", **QUICK)
    whole = (path := Path("run", name)).read_bytes()
    path.unlink() if share is None else path.write_bytes(whole[: int(share * len(whole))])
    assert_same_run(sa.tune(resume="run"), first)
    if name == "result.json":
        assert json.loads(path.read_text())["mean_return"] == first.mean_return
    else:
        assert path.read_bytes() == whole


def test_an_old_runs_lost_policy_is_handed_over_again():
    shutil.copytree(SAMPLES / "version-3/network", "run")
    Path("run/policy.json").unlink()
    with warnings.catch_warnings(action="ignore"):
        assert np.array_equal(sa.tune(resume="run").theta, sa.load_policy("run").theta)


@pytest.mark.parametrize("take_away", [lambda: os.rename("run", "moved"), lambda: shutil.rmtree("run")])
@pytest.mark.parametrize("is_replaced", [True, False])
@pytest.mark.parametrize("is_a_comparison", [True, False])
def test_nothing_is_written_into_a_folder_that_is_no_longer_the_runs_own(take_away, is_replaced, is_a_comparison):
    left = []

    def meddle(*_):
        if not left:
            take_away()
            is_replaced and sa.tune("Point-v0", max_steps=300, out="run", **QUICK)
            left.append(contents("run") if is_replaced else None)

    with pytest.raises(sa.UsageError, match="moved, deleted"):
        if is_a_comparison:
            sa.compare("Point-v0", "auto", 2, max_steps=100, workers=1, out="run", progress=meddle)
        sa.tune("Point-v0", max_steps=900, out="run", callback=meddle, **QUICK)
    assert contents("run") == left[0] if is_replaced else not Path("run").exists()


@pytest.mark.parametrize("error", [NotImplementedError(), OSError(errno.ENOLCK, "No locks available")])
def test_a_file_system_without_locks_keeps_a_second_run_out_and_names_the_marker(error, monkeypatch):
    class Unsupported(filelock.FileLock):
        def acquire(self, **_):
            raise error

    monkeypatch.setattr("sa_control.core.storage.folder_lock.FileLock", Unsupported)
    with sa.Tuner("Point-v0", out="run"), pytest.raises(sa.UsageError, match="in use.*delete") as caught:
        sa.Tuner(resume="run")
    assert str(caught.value).endswith(str(Path("run/.lock.held").absolute()))
    assert sa.tune(resume="run", max_steps=300).steps
