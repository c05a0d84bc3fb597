import dataclasses
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from support import ROOT

import sa_control as sa
from sa_control.core.optim.papers.methods import METHODS
from sa_control.core.settings.settings import Settings

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = {
    "pid_loop": "trade-offs",
    "own_controller": "'kp'",
    "research_loop": "mean_return",
    "fine_tune_ppo": "after:",
    "nevergrad_search": "Nevergrad: 500",
    "slow_experiment": "best settings: [3. 1.]",
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def printed_by(*words):
    variables = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    ended = subprocess.run(words, capture_output=True, text=True, env=variables)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


@pytest.mark.parametrize("example", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda path: path.stem)
def test_an_example_runs(example):
    if library := {"fine_tune_ppo": "stable_baselines3", "nevergrad_search": "nevergrad"}.get(example.stem):
        pytest.importorskip(library)
    assert EXAMPLES[example.stem] in printed_by(sys.executable, example)


def test_the_readmes_python_runs():
    assert float(printed_by(sys.executable, "-c", "\n".join(blocks(PAGES[0], "python"))).split()[0]) >= 475


def test_the_readmes_commands_run():
    """But for the installing, which CI does: its test command is the README's."""
    first, *others = blocks(PAGES[0], "sh")
    main_job, testing = [line for line in first.splitlines() if line and not line.startswith("#")]
    assert testing in (ROOT / ".ci/run").read_text()
    Path("scripts").symlink_to(ROOT / "scripts")
    assert "target was confirmed" in printed_by("bash", "-ec", main_job.rpartition("&& ")[2].replace(".venv/bin/", ""))
    assert "Wrote" in printed_by("bash", "-ec", "\n".join(others))


def test_the_reference_is_complete():
    reference, algorithms = (
        (ROOT / f"docs/{name}.md").read_text(encoding="utf-8") for name in ("reference", "algorithms")
    )
    assert not [field.name for field in dataclasses.fields(Settings) if f"`{field.name}`" not in reference]
    assert not [name for name in sa.__all__ if f"sa.{name}" not in reference or not getattr(sa, name)]
    assert not [name for name in METHODS if f"`{name}`" not in algorithms]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    assert not [link for link in links if not (page.parent / link).exists()]


def test_the_tutorial_runs():
    printed = printed_by(sys.executable, "-c", "\n".join(blocks(ROOT / "docs/tutorial.md", "python")))
    assert "limits held: True" in printed and "stable: True" in printed and "tank_act" in Path("tank.h").read_text()


def test_the_research_page_runs():
    search, its_tests, study, *others = blocks(ROOT / "docs/research.md", "python")
    Path("signs.py").write_text(search, encoding="utf-8")
    Path("test_signs.py").write_text(its_tests, encoding="utf-8")
    assert "3 passed" in printed_by(sys.executable, "-m", "pytest", "-q", "test_signs.py")
    assert "Signs" in printed_by(sys.executable, "-c", study.replace("seeds=10, max_steps=20_000", "2, max_steps=2000"))
    assert "500.0" in printed_by(sys.executable, "-c", "\n".join(others))


def test_the_study_of_the_manual_runs_in_shards():
    assert "averaged" in printed_by(sys.executable, "-c", *blocks(ROOT / "docs/studies.md", "python"))
    page = ROOT / "docs/research.md"
    Path("signs.py").write_text(blocks(page, "python")[0], encoding="utf-8")
    small = re.sub(r"max_steps = [\d_]+", "max_steps = 200", *blocks(page, "toml"))
    Path("study.toml").write_text(small.replace("seeds = 10", "seeds = 1\nscore_episodes = 1\nworkers = 1"))
    task, merging = (each.replace("/8", "/2").replace(" study\n", " paper\n") for each in blocks(page, "sh"))
    printed = printed_by("bash", "-ec", f"for SLURM_ARRAY_TASK_ID in 0 1; do\n{task}done\n{merging}")
    assert "Wrote" in printed and Path("paper/runs.csv").read_text().count("\n") == 16


def test_the_rigs_page_runs():
    printed = printed_by(sys.executable, "-c", "\n".join(blocks(ROOT / "docs/rig.md", "python")))
    assert "These come from a model" in printed and "heater_act" in Path("heater.h").read_text()


def test_the_logs_page_runs_and_quotes_its_job():
    page = ROOT / "docs/logs.md"
    assert "two lags and dead time" in printed_by(sys.executable, "-c", "\n".join(blocks(page, "python")))
    assert "met in every fresh episode" in printed_by("bash", "-ec", "\n".join(blocks(page, "sh")))
    quoted, written = (
        tomllib.loads(each) for each in (*blocks(page, "toml"), Path("heater/job.toml").read_text("utf-8"))
    )
    assert written["env_kwargs"].keys() == quoted["env_kwargs"].keys()
    assert all(each == pytest.approx(quoted["env_kwargs"][name], 0.02) for name, each in written["env_kwargs"].items())
    assert "heater_act" in Path("heater.h").read_text()


def test_the_manual_quotes_its_job_file():
    assert blocks(ROOT / "docs/controllers.md", "toml") == [
        (ROOT / f"docs/examples/jobs/{name}.toml").read_text("utf-8") for name in ("pid", "lags")
    ]
