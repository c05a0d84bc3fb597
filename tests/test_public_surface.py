import ast
import doctest
import importlib.util
import inspect
import warnings

import gymnasium as gym
import pytest
from support import ROOT, command

import sa_control as sa
from sa_control.core.optim.options import Options
from sa_control.core.settings.keywords import OptionKeywords, RunKeywords
from sa_control.core.settings.settings import Settings

SOURCES = sorted([*ROOT.glob("sa_control/**/*.py"), *ROOT.glob("envs/**/*.py")])
NEEDS = {"torch_controller": "torch", "fine_tune": "stable_baselines3"}


@pytest.mark.parametrize("name", [name for name in sa.__all__ if not name.endswith(("Error", "Warning"))])
def test_each_public_name_has_an_example_that_runs(name):
    public = getattr(sa, name)
    assert inspect.isclass(public) or all(f"{part}:" in public.__doc__ for part in ("Args", "Returns", "Raises"))
    if name in NEEDS and not importlib.util.find_spec(NEEDS[name]):
        pytest.skip(f"needs {NEEDS[name]}")
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(public), {"sa": sa, "gym": gym}, name, None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def test_editors_and_help_see_every_setting():
    assert set(OptionKeywords.__annotations__) == set(Options.names())
    assert set(RunKeywords.__annotations__) == set(Settings.names()) - {"env", "algo", "policy", "seed", "init"}
    for function, names in ((sa.tune, Settings.names()), (sa.Tuner, Settings.names()), (sa.minimize, Options.names())):
        assert set(names) <= set(inspect.signature(function).parameters)


def test_help_fits_one_screen():
    short, whole = (command("tune", flag, variables={"COLUMNS": "80"}).stdout for flag in ("--help", "--help-all"))
    assert len(short.splitlines()) <= 45 and "--help-all" in short and "--feedback" not in short
    assert all(f"--{name.replace('_', '-').removesuffix('s')}" in whole for name in Settings.names())


def test_an_unknown_setting_gets_a_short_answer():
    for name in ("max_step", "qqq"):
        with pytest.raises(sa.UsageError) as caught:
            sa.tune("CartPole-v1", **{name: 1})
        assert len(str(caught.value)) < 120


def test_warnings_can_be_filtered():
    with warnings.catch_warnings(), pytest.raises(sa.TuningWarning):
        warnings.simplefilter("error", sa.TuningWarning)
        sa.tune("MountainCar-v0", seed=0, max_steps=60_000, policy_kwargs={}, target="none", max_episode_steps=10)


def test_every_class_and_shared_function_says_what_it_is_for():
    silent = []
    for path in SOURCES:
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            is_shared = isinstance(node, ast.ClassDef) or (isinstance(node, ast.FunctionDef) and node.name[0] != "_")
            if is_shared and not ast.get_docstring(node):
                silent.append(f"{path.name}: {node.name}")
    assert not silent
