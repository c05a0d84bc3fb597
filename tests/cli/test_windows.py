"""What Python's documentation says of Windows, imitated here."""

import os
import subprocess
from pathlib import Path

import pytest
from support import command

import sa_control as sa
from sa_control.app.cli import console
from sa_control.app.cli.main import main
from sa_control.core.common import files


@pytest.mark.parametrize("word", [r"runs\heater", r"C:\my runs\a", "my runs\\", 'a "b"', "mine:law"])
def test_a_command_is_quoted_as_windows_reads_it(word, monkeypatch):
    monkeypatch.setattr(console.sys, "platform", "win32")
    assert console.typed("report", word) == subprocess.list2cmdline(["sa-control", "report", word])
    assert console.typed("R&D(1)") == 'sa-control "R&D(1)"'


@pytest.mark.parametrize("word", ["'{num:", "{num: [2], den: [3, 1]}"])
def test_json_whose_quotes_the_shell_has_dropped_is_explained(word, capsys):
    assert main(["tune", "--env", "SA/Plant-v1", "--env-kwargs", word]) == 2
    assert "--config" in capsys.readouterr().err


def test_a_console_without_a_minus_sign_loses_nothing():
    plant = '{"num": [-2], "den": [3, 1], "dead_time": 1}'
    words = ["tune", "--env", "SA/Plant-v1", "--env-kwargs", plant, "--max-episodes", "14", "--out", "θ"]
    shown = command(*words, variables={"PYTHONIOENCODING": "ascii"}).stdout
    assert "u = -Kc*(e + e/(Ti*s)" in shown and "theta" in shown and "?" not in shown


def refusing(monkeypatch, times):
    replace, refusals = os.replace, {}

    def busy(source, target):
        refusals[target] = refusals.get(target, 0) + 1
        if refusals[target] % (times + 1):
            error = PermissionError(13, "Access is denied")
            error.winerror = 5
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", busy)
    monkeypatch.setattr(files, "_PAUSES", (0, 0, 0))


def test_a_file_that_is_locked_for_a_moment_is_waited_for(monkeypatch):
    refusing(monkeypatch, times=2)
    sa.tune("SA/Process-v0", max_episodes=14, seed=0, workers=1, out="run")
    assert sa.tune(resume="run", max_episodes=30).episodes > 14


def test_one_that_stays_locked_is_left_whole(monkeypatch):
    Path("kept").write_text("old")
    refusing(monkeypatch, times=100)
    with pytest.raises(sa.UsageError, match="Cannot write kept: Access is denied"):
        files.write_atomically("kept", "new")
    assert Path("kept").read_text() == "old"
