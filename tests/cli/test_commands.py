import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import imageio.v2 as imageio
import pytest
from support import COMMAND, ENVIRONMENT, brief_rounds, command

from sa_control.app.cli.main import main
from sa_control.core.optim.papers.methods import METHODS

TUNE = ["tune", "--env", "CartPole-v1", "--seed", "0", "--max-steps", "2k"]


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_own_environment_and_controller_from_the_current_folder():
    Path("mine.py").write_text("""
import os, gymnasium as gym, sa_control as sa, support
class Chatty(support.Drift):
    def reset(self, **how):
        print("chatter"); os.write(1, b"from compiled code")
        return super().reset(**how)
gym.register("Ns/Chatty-v0", Chatty, max_episode_steps=20)
law = sa.Controller(lambda **k: lambda obs: -k["[red]k"] * obs.sum(), **{"[red]k": sa.Parameter(1.0)})
""")
    flags = ["--env", "mine:Ns/Chatty-v0", "--policy", "mine:law", "--env-kwargs", '{"every": 3}', "--max-episodes", 40]
    found = strict(command("tune", *flags, "--json", "--workers", 2).stdout)
    assert found.keys() >= {"mean_return", "steps", "episodes", "stop_reason", "theta"}
    assert found["out"].startswith("runs/") and found["parameters"]["[red]k"] == found["theta"][0]
    assert "--policy" in command("evaluate", found["out"]).stderr
    assert "--policy mine:law" in command("tune", "--resume", found["out"]).stderr
    assert "[red]k" in command("tune", "--resume", found["out"], "--policy", "mine:law").stdout
    assert strict(command("evaluate", found["out"], "--policy", "mine:law", "--json").stdout)["steps"] == 400


def test_evaluate_knows_the_kwargs_and_lets_them_be_overridden(capfd):
    flags = ["--env", "Pendulum-v1", "--env-kwargs", '{"g": 3}', "--max-steps", "3000", "--out", "run", "--quiet"]
    assert main(["tune", *flags]) == 0
    assert capfd.readouterr() == ("", "")
    scores = []
    for more in ([], ["--env-kwargs", '{"g": 3}'], ["--env-kwargs", '{"g": 12}']):
        assert main(["evaluate", "run/policy.json", "--episodes", "1", "--json", *more]) == 0
        scores.append(strict(capfd.readouterr().out)["mean_return"])
    assert scores[0] == scores[1] != scores[2]


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("tune --env CartPol-v1", "CartPole-v1"),
        ("tune --env CartPole-v1 --algo 2rdsa-lex", "2rdsa-lex-dp"),
        ("tune --env CartPole-v1 --max-step 5", "--max-steps"),
        ("tune --env CartPole-v1 --max-steps -1e3", "max_steps"),
        ("tune --env CartPole-v1 --env-kwargs {", "JSON"),
        ("tune --env nowhere:X-v0", "nowhere"),
        ("tune", "--env"),
        ("tnue", "tune"),
        ("", "command"),
        ("tune --resume .", "not a run"),
        ("evaluate missing.json", "missing.json"),
        ("export missing.json --out policy.txt", ".onnx"),
        ("compare --env CartPole-v1", "--algo"),
        ("compare --env CartPole-v1 --algo auto,2sg", "gradients"),
        ("report .", "not a run"),
    ],
)
def test_a_mistake_gets_one_line_and_exit_code_2(words, advice, capsys):
    assert main(words.split()) == 2
    out, errors = capsys.readouterr()
    assert advice in errors and len(errors.splitlines()) == 1 and not out
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("module", "words", "extra"),
    [
        ("Box2D", "tune --env LunarLander-v3", "box2d"),
        ("mujoco", "tune --env Hopper-v5", "mujoco"),
        ("matplotlib", "report .", "plot"),
    ],
)
def test_a_missing_library_names_its_extra(module, words, extra):
    script = f"import sys; sys.modules[{module!r}] = None; import sa_control.__main__"
    ended = subprocess.run([sys.executable, "-c", script, *words.split()], capture_output=True, text=True)
    assert ended.returncode == 2 and f"sa-control[{extra}]" in ended.stderr


def test_a_failing_episode_exits_1_with_the_users_traceback(capsys):
    assert main(["tune", "--env", "Drift-v0", "--env-kwargs", '{"fault": "raise"}', "--out", "run"]) == 1
    errors = capsys.readouterr().err
    assert "[red]solver[/red]" in errors and "support.py" in errors and "--resume run" in errors


def test_progress_is_a_bar_in_a_terminal_and_lines_elsewhere():
    piped = command(*TUNE)
    assert "steps/s" in piped.stderr and "\x1b" not in piped.stderr + piped.stdout
    assert "policy.json" in piped.stdout and "sa-control evaluate" in piped.stdout
    ours, theirs = pty.openpty()
    subprocess.run([*COMMAND, *TUNE], stdout=theirs, stderr=theirs, env={**ENVIRONMENT, "TERM": "xterm"}, check=True)
    assert "━" in os.read(ours, 2**16).decode(errors="ignore")


def test_help_imports_nothing_heavy_and_a_plain_run_nothing_of_the_models():
    script = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); import sa_control.__main__"
    printed = subprocess.run(
        [sys.executable, "-c", script, "tune", "--help-all"], capture_output=True, text=True
    ).stdout
    assert printed.index("--env ID ") < printed.index("--workers") < printed.index("--feedback")
    assert not {"numpy", "gymnasium", "pandas", "rich", "scipy"} & set(printed.splitlines()[-1].split())
    printed = subprocess.check_output([sys.executable, "-c", script, *TUNE], text=True)
    assert not {"scipy.optimize", "scipy.signal", "scipy.special"} & set(printed.splitlines()[-1].split())


def test_listings(capfd):
    assert main(["algorithms"]) == 0
    listed = capfd.readouterr().out
    assert all(name in listed for method in METHODS.values() for name in (method.name, *method.aliases))
    assert main(["reproduce", "--paper", "rdsa", "--replications", "1", "--workers", "1", "--json"]) == 0
    assert len(strict(capfd.readouterr().out)["rows"]) == 36


@pytest.mark.parametrize("name", ["out.gif", "out.mp4"])
def test_a_video_needs_no_display(name, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    assert main([*TUNE, "--max-episode-steps", "30", "--out", "run"]) == 0
    assert main(["evaluate", "run", "--video", name]) == 0
    frames = imageio.mimread(name)
    assert len(frames) > 3 and (frames[0][..., :3] != frames[-1][..., :3]).any()


def test_a_mujoco_video_works_or_names_the_variable():
    assert main(["tune", "--env", "Hopper-v5", "--max-steps", "200", "--max-episode-steps", "4", "--out", "run"]) == 0
    ended = command("evaluate", "run", "--video", "out.mp4")
    assert (
        Path("out.mp4").exists()
        if ended.returncode == 0
        else (ended.returncode, "MUJOCO_GL" in ended.stderr) == (2, True)
    )


def test_the_models_record_is_told_once_and_its_progress_all_along(capfd):
    flags = ["--env", "FrozenLake-v1", "--surrogate", "--seed", "0", "--max-steps", "4000", "--workers", "1"]
    with brief_rounds():
        assert main(["tune", *flags]) == 0
    said = "".join(capfd.readouterr())
    assert said.count("real tests, so") == 1 and " imagined" in said
