"""A new part is one file and one line of a table. `monkeypatch` writes that line here, for `small_parts.py`."""

import contextlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import small_parts
from devices import JOB, Oven
from support import ROOT, assert_same_run

import sa_control as sa
from sa_control.app import parts
from sa_control.app.cli.main import main
from sa_control.app.tuner import run_of
from sa_control.core.optim.searches import SEARCHES
from sa_control.core.tuning.probes.probing import Probing
from sa_control.models import controller_rounds, selection
from sa_control.models.plant_model import PlantModel

LAGS = {"num": [2], "den": [30, 13, 1], "dt": 1, "duration": 120}
PLANT = {"env": "SA/Plant-v0", "env_kwargs": LAGS, "policy_kwargs": {"kp": 0.2, "ki": 0.02}, "seed": 0, "workers": 1}
REGULATOR = {"env": "SA/LQR-v0", "policy": "state-feedback", "surrogate": True, "seed": 0, "workers": 1}


def resumed_as_if_unbroken(updates, **settings):
    """Return the result of a run that was saved after some updates, once it has proved equal to the unbroken one."""
    with sa.Tuner(out="run", **settings) as tuner:
        for _ in range(updates):
            tuner.step()
    result = sa.tune(resume="run")
    assert_same_run(result, sa.tune(**settings))
    return result


def stored(key):
    return json.loads(Path("run/checkpoint.json").read_text())["state"]["run"][key]


def test_a_new_search_tunes_resumes_and_minimises(monkeypatch, capfd):
    monkeypatch.setitem(SEARCHES, "compass", small_parts.COMPASS)
    result = resumed_as_if_unbroken(6, **PLANT, algo="compass", max_episodes=120)
    assert result.mean_return > result.start_return and result.history["probe_size"].nunique() > 2
    assert stored("training")["search"]["reach"] < result.history["probe_size"].max()

    search = sa.optimizer("compass", [0.0, 0.0], seed=0, probe_size=4)
    for _ in range(20):
        search.tell([(x - 1) ** 2 + (y + 2) ** 2 for x, y in search.ask().points])
        search.save("search.json")
        search = sa.load_optimizer("search.json")
    assert search.x.tolist() == [1, -2]
    assert sa.minimize(lambda x: (x[0] - 1) ** 2, [0.0], algo="compass", seed=0).x == pytest.approx([1], abs=1e-3)
    with pytest.raises(sa.UsageError, match="max_move.* does not apply to compass"):
        sa.tune(**PLANT, algo="compass", max_move=1)
    main(["algorithms"])
    assert "A pattern search" in capfd.readouterr().out


@pytest.mark.parametrize("surrogate", [False, True])
def test_a_new_strategy_takes_its_turn_and_resumes(surrogate, monkeypatch):
    monkeypatch.setattr(parts, "STRATEGIES", [*parts.STRATEGIES, small_parts.with_scan])
    result = resumed_as_if_unbroken(3, **PLANT, surrogate=surrogate, max_episodes=30 if surrogate else 50)
    scanned = result.history[:4]
    assert (scanned["probes"] == 1).all() and len(result.history) > 4
    assert stored("scan") == {"tried": 4, "best_return": scanned["mean_return"].max()}
    assert "The scan has tried 4 points." in result.notes and result.mean_return > scanned["mean_return"].max()


def test_a_strategy_keeps_its_guard_behind_another(monkeypatch):
    events = []

    @contextlib.contextmanager
    def guarded(_):
        events.append("entered")
        yield
        events.append("left")

    monkeypatch.setattr(Probing, "guarded", guarded)
    monkeypatch.setattr(parts, "STRATEGIES", [small_parts.with_scan])
    with sa.Tuner(**PLANT) as tuner:
        tuner.step()
    assert events == ["entered", "left"]


def test_a_run_without_a_part_that_it_has_stored_is_refused(monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(parts, "STRATEGIES", [small_parts.with_scan])
        sa.Tuner(**PLANT, out="run").close()
    with pytest.raises(sa.UsageError, match="checkpoint.json: .*'scan'"):
        sa.tune(resume="run")


def test_a_new_constraint_binds_is_reported_and_resumes(monkeypatch):
    free = sa.tune(**PLANT, max_episodes=150, max_move=1)
    monkeypatch.setattr(parts, "CONSTRAINTS", [small_parts.loop_gain_limit, *parts.CONSTRAINTS])
    result = resumed_as_if_unbroken(4, **PLANT, max_episodes=150, max_move=1, specs=["overshoot <= 5"])
    assert stored("loop_gain")["plant_gain"] == pytest.approx(2, rel=0.2)
    loop_gain = result.parameters["kp"] * stored("loop_gain")["plant_gain"]
    assert 0.5 < loop_gain <= 0.8 < free.parameters["kp"] and result.specs_met
    assert result.specs.set_index("spec")["value"]["loop gain <= 0.8"] == pytest.approx(loop_gain)
    assert sa.evaluate(free.policy, episodes=1).specs_met is False


def test_a_new_constraint_holds_in_a_model_and_on_a_rig(monkeypatch):
    monkeypatch.setattr(parts, "CONSTRAINTS", [*parts.CONSTRAINTS, small_parts.loop_gain_limit])
    in_a_model = sa.tune(**PLANT, surrogate=True, max_episodes=5)
    on_a_rig = sa.tune(Oven(), **JOB | {"policy_kwargs": {"kp": 0.5, "ki": 0.02}}, max_episodes=4)
    for result in (in_a_model, on_a_rig):
        assert 0.6 < result.history["kp"].max() <= 0.8 and result.specs_met
        assert result.specs["value"][0] == pytest.approx(result.parameters["kp"])


def test_a_new_model_is_searched_and_resumes(monkeypatch):
    usual = sa.tune(**REGULATOR, max_episodes=8)
    monkeypatch.setattr(controller_rounds, "MODELS", [small_parts.LinearQuadratic])
    result = resumed_as_if_unbroken(3, **REGULATOR, max_episodes=8)
    assert result.surrogate.imagined_steps and not np.array_equal(result.theta, usual.theta)
    assert result.mean_return - result.start_return > 0.9 * (usual.mean_return - usual.start_return) > 0


@pytest.mark.parametrize("order", [1, -1])
def test_the_model_that_predicts_best_serves_wherever_it_stands_in_the_table(order, monkeypatch):
    monkeypatch.setattr(controller_rounds, "MODELS", [*selection.MODELS, small_parts.LinearQuadratic][::order])
    with sa.Tuner(**PLANT, surrogate=True) as tuner:  # whose two lags and absolute error the small model cannot hold
        tuner.step()
        (model,) = run_of(tuner).strategy.rounds.modelling.plants()
    assert isinstance(model, PlantModel)


def test_any_model_has_a_pulse_response(monkeypatch):
    monkeypatch.setattr(controller_rounds, "MODELS", [small_parts.LinearQuadratic])
    with sa.Tuner(**REGULATOR) as tuner:
        for _ in range(3):
            tuner.step()
        (model,) = run_of(tuner).strategy.rounds.modelling.plants()
    weights = model.dynamics._weights
    states = weights.shape[1]
    a, b = np.eye(states) + weights[:states].T, weights[states:].T
    assert model.pulse_response(4) == pytest.approx(np.array([0 * b, b, a @ b, a @ a @ b]), abs=1e-8)


@pytest.mark.parametrize(
    "plain_run",
    [
        "import sa_control as sa; sa.tune('CartPole-v1', seed=0, out='run'); sa.tune(resume='run')",
        "from sa_control.app.cli.main import main; main('tune --env CartPole-v1 --algo 2rdsa-lex-dp --seed 0'.split())",
    ],
    ids=["python", "command"],
)
def test_a_plain_run_imports_nothing_from_the_models_and_control_rings(plain_run):
    script = f"{plain_run}; import sys; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    rings = {name.split(".")[1] for name in modules if name.startswith("sa_control.")}
    assert rings == {"core", "app"}
    assert {path.parent.name for path in ROOT.glob("sa_control/*/__init__.py")} == rings | {"models", "control"}
