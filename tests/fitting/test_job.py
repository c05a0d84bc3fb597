import json
import sys
import tomllib
from pathlib import Path

import control
import gymnasium as gym
import numpy as np
import pytest
from logged import STEPS, logged

import sa_control as sa
import sa_envs  # noqa: F401  (registers the plants)
from sa_control.app.cli.main import main

COOLER = [-0.5], [12, 1], 3
FIT = ["fit", "step.csv", "--input", "Q1", "--output", "T1"]


def job_of(log, **more):
    sa.fit_plant(log, 1, 2, **more).save("job.toml")
    return tomllib.loads(Path("job.toml").read_text("utf-8"))


def peak(num, den, dead_time, gains, dt=1.0):
    z = control.tf([1, 0], [1], dt)
    law = gains[0] + gains[1] * dt * z / (z - 1) + gains[2] * (z - 1) / (2 * dt * (z - 0.5))
    sensitivity = control.feedback(1, law * control.c2d(control.tf(num, den), dt) / z ** round(dead_time / dt))
    assert np.abs(sensitivity.poles()).max() < 1
    return np.abs(sensitivity(np.exp(1j * np.geomspace(1e-3, 3, 500)))).max()


def test_the_job_gives_gains_that_hold_on_the_true_plant_in_its_own_units():
    job = job_of(logged(*COOLER, noise=0.1), limits=(20, 70))
    plant = job["env_kwargs"]
    assert (plant["dt"], plant["low"], plant["high"]) == (1, 20, 70) and plant["sensor_noise"] == pytest.approx(
        0.1, 0.15
    )
    assert plant["operating_output"] == pytest.approx(60 - 0.5 * (plant["operating_input"] - 40), abs=0.05)
    result = sa.tune(config="job.toml", workers=1)
    assert result.specs_met and 1.3 < peak(*COOLER, -result.theta) < 1.7
    assert result.policy([0, 55, 55]) == pytest.approx(plant["operating_input"])
    result.policy.reset()
    on_the_plant = logged(*COOLER, np.full(150, 52.0), law=lambda r, y: result.policy([r - 60 - y, 60 + y, r])[0] - 40)
    assert on_the_plant.iloc[-1, 1:].tolist() == pytest.approx([56, 52], abs=0.2)
    assert on_the_plant.iloc[:, 1].between(20, 70).all()


@pytest.mark.filterwarnings("ignore:Too little excitation")
@pytest.mark.parametrize("seed", range(3))
def test_the_alternatives_of_a_noisy_step_cover_the_true_dead_time(seed):
    """A second lag and dead time look alike in such a log, and gains for the lag would wreck the other."""
    job = job_of(logged([1], [1000, 110, 1], 2, 10.0 * (np.arange(500) > 20), noise=0.25, seed=seed))

    def lag_of(model, at=0.15):
        return at * model["dead_time"] + np.angle(np.polyval(model["den"], 1j * at) / np.polyval(model["num"], 1j * at))

    lags = [lag_of(job["env_kwargs"] | each) for each in job["variants"].values()]
    assert max(lags) > lag_of({"num": [1], "den": [1000, 110, 1], "dead_time": 2}) and len(lags) <= 5


def test_a_loop_whose_best_gains_need_a_derivative_gets_one():
    """From the best first guess alone, the step test's design ends at a PI that costs 16% more."""
    plant = {"num": [0.99954], "den": [0.19928, 1], "dead_time": 1.0002, "dt": 0.05, "duration": 27}
    assert sa.tune("SA/Plant-v1", env_kwargs=plant, seed=0, max_episodes=30, workers=1).parameters["kd"] > 0.05


def test_the_step_test_designs_for_the_plants_own_price_of_chatter():
    plant, found = {"num": [2], "den": [30, 13, 1], "dead_time": 2, "sensor_noise": 0.02}, []
    for cost in (0.1, 8):
        with sa.Tuner("SA/Plant-v1", env_kwargs=plant | {"chatter_cost": cost}, seed=0, workers=1) as tuner:
            found.append(tuner.step()["kd"])
    assert found[0] > 2 * found[1]


def test_a_clean_log_leaves_no_alternatives():
    assert "variants" not in job_of(logged(*COOLER, noise=0.001))


def test_an_integrator_rests_at_the_input_that_balances_it():
    plant = job_of(logged([0.02], [1, 0], 3, STEPS + 3)[50:])["env_kwargs"]
    assert plant["operating_input"] == pytest.approx(40, abs=0.3) and plant["den"] == [1, 0]


def test_a_log_that_is_far_quicker_than_its_plant_gets_a_longer_period_and_says_so():
    plant = job_of(logged([1], [400, 1], 300, 10.0 * (np.arange(2800) > 50)))["env_kwargs"]
    assert plant["dt"] > 1 and plant["duration"] / plant["dt"] <= 4000 and "log's 1 s" in Path("job.toml").read_text()


def test_the_plant_rests_at_its_operating_point_and_answers_as_it_does_at_zero():
    plant = {"num": [2], "den": [30, 13, 1], "dead_time": 2, "move_cost": 0.1}
    shifted = gym.make("SA/Plant-v1", **plant, operating_input=40, operating_output=60, low=35, high=45)
    usual = gym.make("SA/Plant-v1", **plant, limit=5)
    assert shifted.reset(seed=0)[0].tolist() == (usual.reset(seed=0)[0] + [0, 60, 60]).tolist()
    for action in 6 * np.sin(np.arange(usual.metadata["max_episode_steps"]) / 9)[:, None]:
        one, other = shifted.step(action + 40), usual.step(action)
        assert [*one[0], one[1]] == pytest.approx([*(other[0] + [0, 60, 60]), other[1]])


def test_names_stay_text_in_the_job_the_plot_and_the_terminal(capfd):
    hostile = '[red]$\\frac$"\'\nenv = "os:system"\x7f'
    log = logged(*COOLER).set_axis(["t", hostile, hostile + "2"], axis=1)
    assert job_of(log) == job_of(logged(*COOLER))
    log.columns = log.columns.str.replace("\n", " ")
    log.to_csv(name := "a\n$^$ [b].csv", index=False)
    assert main(["fit", name, "--input", "1", "--output", "2", "--out", "out"]) == 0
    assert "[red]" in capfd.readouterr().out and Path("out/fit.png").stat().st_size > 10_000
    assert tomllib.loads(Path("out/job.toml").read_text("utf-8")) == job_of(log)


def test_the_command_prints_the_model_and_keeps_an_edited_job(capfd):
    logged(*COOLER).to_csv("step.csv", index=False)
    assert main(FIT) == 0 and [each.name for each in Path().iterdir()] == ["step.csv"]
    assert "-0.5 °C for each %" in (printed := capfd.readouterr().out) and "Time constant  12 s" in printed
    Path("out").mkdir()
    Path("out/job.toml").write_text("# mine")
    for limits in (["-5", "100"], ["-5,100"]):
        assert main([*FIT, "--out", "out", "--check", "step.csv", "--json", "--limits", *limits]) == 0
        assert json.loads(capfd.readouterr().out)["check_fit"] > 99 and "low = -5" in Path("out/job.toml").read_text()
    assert [each.read_text() for each in Path("out").glob("job.*.toml")] == ["# mine"]


def test_an_edited_job_stays_if_its_copy_cannot_be_written(monkeypatch):
    def refuse(*_):
        raise sa.UsageError("The disk is full.")

    logged(*COOLER).to_csv("step.csv", index=False)
    Path("out").mkdir()
    Path("out/job.toml").write_text("# mine")
    monkeypatch.setattr("sa_control.core.common.own_files.write_atomically", refuse)
    assert main([*FIT, "--out", "out"]) == 2 and Path("out/job.toml").read_text() == "# mine"


def test_each_flag_is_a_config_key(capfd):
    logged(*COOLER, np.full(99, 10.0)).to_csv("step.csv", index=False)
    Path("fit.toml").write_text('log = "step.csv"\ninput = 1\noutput = "Q1"\ninput-before = 40\nlimits = [0, 100]')
    assert main(["fit", "--config", "fit.toml", "--output", "T1", "--json"]) == 0
    assert json.loads(capfd.readouterr().out)["gain"] == pytest.approx(-0.5, 0.01)
    Path("fit.toml").write_text("inputs = 1")
    for words, message in ((["--config", "fit.toml"], "Did you mean 'input'"), (["step.csv"], "Give --input")):
        assert main(["fit", *words]) == 2 and message in capfd.readouterr().err


def test_without_matplotlib_the_job_is_written_and_the_extra_named(capfd, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    logged(*COOLER).to_csv("step.csv", index=False)
    assert main([*FIT, "--out", "out"]) == 0 and Path("out/job.toml").exists()
    assert "`plot` extra" in capfd.readouterr().out
