"""A user's own search, and the two baselines that are plugged in the same way."""

import json
import sys
import warnings
from pathlib import Path

import cma
import numpy as np
import pytest
from own_searches import Nudge, Unseeded
from support import assert_same_run, command

import sa_control as sa

POINT = {"env": "support:Point-v0", "seed": 0, "workers": 1}
BOWL = {"env": "SA/Quadratic-v0", "env_kwargs": {"sigma": 0, "dim": 4}, "seed": 3, "workers": 1}
ALL = [Nudge, "ars", "cma"]


def stop_at(updates):
    return lambda tuner: tuner.updates == updates


@pytest.mark.parametrize("algo", ALL)
def test_it_tunes_and_resumes_exactly(algo):
    whole = sa.tune(**POINT, algo=algo, max_episodes=700)
    assert whole.mean_return > -7 and whole.history["policy_return"].notna().any()
    sa.tune(**POINT, algo=algo, max_episodes=700, out="run", callback=stop_at(25))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_same_run(sa.tune(resume="run", algo=algo), whole)
    assert whole.algo in sa.report("run").read_text() and whole.algo == getattr(algo, "__name__", algo)


@pytest.mark.parametrize("more", [{"workers": 2}, {"vector": 8, "workers": None}])
def test_workers_and_batches_change_nothing(more):
    job = POINT | {"algo": Nudge, "max_episodes": 40}
    assert sa.tune(**job | more).history["mean_return"].equals(sa.tune(**job).history["mean_return"])


@pytest.mark.parametrize("algo", ALL)
@pytest.mark.parametrize("more", [{"specs": ["overshoot <= 0.2"]}, {"surrogate": True, "max_episodes": 8}])
def test_it_tunes_a_pid_under_specs_and_in_a_model(algo, more):
    result = sa.tune("SA/Process-v0", algo, seed=0, workers=1, **{"max_episodes": 80} | more)
    assert result.mean_return > result.start_return and result.specs_met is not False


def test_it_is_made_anew_where_the_step_test_has_moved_theta():
    starts = []
    with sa.Tuner("SA/Process-v0", lambda start, seed: starts.append(start) or Nudge(start, seed), seed=0) as tuner:
        tuner.step()
        assert len(tuner.last_update.thetas) == 0
        tuner.step()
    assert starts[-1].any() and len(tuner.last_update.thetas) == 6


def test_it_is_told_the_costs_of_whole_episodes_at_clipped_points_and_inf_for_a_failure():
    told = []

    class Watched(Nudge):
        def tell(self, costs):
            told.append(costs)
            super().tell(costs)

    law = sa.Controller(lambda k: lambda seen: [k * seen[0]], k=sa.Parameter(0.0, low=-0.1, high=0.1, scale=1))
    job = {"env_kwargs": {"fault": "raise", "every": 3}, "on_error": "worst", "max_episode_steps": 500, "paired": False}
    with sa.Tuner("support:Drift-v0", Watched, law, 0, workers=1, **job) as tuner:
        for _ in range(3):
            assert tuner.step()["whole"] and np.abs(tuner.last_update.thetas).max() == 0.1
            assert np.array_equal(told[-1], -tuner.last_update.returns)
    assert np.isinf(told).any()
    assert sa.tune("Pendulum-v1", Nudge, seed=0, max_episodes=20).history["whole"].all()


def test_its_own_seeds_are_played():
    def spsa(start, seed):
        return sa.optimizer("1spsa", start, seed=seed, repeats=2)

    with sa.Tuner(**POINT, algo=spsa) as tuner:
        tuner.step()
    assert tuner.last_update.seeds == spsa(np.zeros(6), 0).ask().seeds and len(set(tuner.last_update.seeds)) == 2
    with pytest.raises(sa.UsageError, match="its own seeds"):
        sa.Tuner(**POINT, algo=spsa, paired=False)


FAULTS = {
    r"shape \(6,\), but must give \(k, 6\)": ("ask", lambda self: self.x),
    "ask.* must be finite": ("ask", lambda self: np.full((2, 6), np.nan)),
    "x must be finite": ("tell", lambda self, costs: setattr(self, "x", self.x * np.nan)),
    r"x has shape \(2,\)": ("tell", lambda self, costs: setattr(self, "x", np.zeros(2))),
    r"(?s)update 5, Faulty failed when it was told.*test_own_search.py.*ZeroDivision": ("tell", lambda *_: 1 / 0),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_fault_is_named_and_loses_nothing(words, monkeypatch):
    faulty = type("Faulty", (Nudge,), {})
    job = POINT | {"algo": faulty, "max_episodes": 70}

    def spoil(tuner):
        if tuner.updates == 4:
            monkeypatch.setattr(faulty, *FAULTS[words])

    with pytest.raises(sa.UsageError, match=words):
        sa.tune(**job, out="run", callback=spoil)
    monkeypatch.delattr(faulty, FAULTS[words][0])
    with sa.Tuner(resume="run", algo=faulty) as tuner:
        assert tuner.updates == 4
        assert_same_run(tuner.run(), sa.tune(**job))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"algo": Nudge(np.zeros(6), 0)}, "already made"),
        ({"algo": lambda start: None}, r"called with \(start, seed\)"),
        ({"algo": lambda start, seed: object()}, "no method ask"),
        ({"algo": Nudge, "probe_size": 0.1}, "does not apply to Nudge"),
        ({"algo": "own_searches:Nuge"}, "Did you mean 'Nudge'"),
        ({"algo": "ars", "top_directions": 9}, "top_directions"),
        ({"algo": "auto", "top_directions": 2}, "does not apply to auto"),
        ({"algo": "cma", "probe_size": lambda k: 1}, "must be a number"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(arguments, words):
    with pytest.raises(sa.UsageError, match=words):
        sa.tune(**POINT, **arguments, out="run")
    assert not Path("run").exists()


def test_one_that_does_not_replay_is_noticed_and_goes_on_from_its_answer():
    with sa.Tuner(**POINT, algo=Unseeded, max_episodes=200, out="run") as first:
        [first.step() for _ in range(5)]
    with pytest.raises(sa.UsageError, match="Give algo again"):
        sa.tune(resume="run")
    with (
        pytest.warns(sa.TuningWarning, match="Unseeded did not replay"),
        sa.Tuner(resume="run", algo=Unseeded) as tuner,
    ):
        assert np.array_equal(tuner.policy.theta, first.policy.theta)
        assert len(tuner.run().history) > 5


def test_a_flag_and_a_job_file_name_it_and_a_runs_folder_cannot_smuggle_it_in():
    Path("job.toml").write_text('env = "support:Point-v0"\nalgo = "own_searches:Nudge"\nseed = 0\nmax_episodes = 40\n')
    ended = command("tune", "--config", "job.toml", "--out", "run", "--json")
    assert json.loads(ended.stdout)["theta"] == sa.tune(**POINT, algo=Nudge, max_episodes=40).theta.tolist()
    assert command("tune", "--resume", "run", "--max-episodes", 60).returncode == 0
    Path("run/smuggled.py").write_text("raise SystemExit('it ran')")
    settings = Path("run/settings.toml")
    settings.write_text(settings.read_text().replace("own_searches:", "run.smuggled:"))
    assert "lies in its folder" in command("tune", "--config", settings).stderr


def test_it_is_compared_beside_ours():
    job = {"seeds": 2, "max_steps": 200, "out": "study"}
    found = sa.compare("SA/Quadratic-v0", ["auto", Nudge, "ars"], workers=2, **job)
    assert found.runs["algo"].unique().tolist() == ["auto", "Nudge", "ars"]
    assert found.runs.equals(sa.compare(resume="study", algo=["auto", Nudge, "ars"]).runs)
    with pytest.raises(sa.UsageError, match="Nudge: .*Give algo again"):
        sa.compare(resume="study")
    with pytest.raises(sa.UsageError, match="Two methods are called"):
        sa.compare("SA/Quadratic-v0", [Nudge, type("Nudge", (Nudge,), {})])


@pytest.mark.parametrize("algo", [Nudge, "cma"])
def test_it_minimises_and_its_optimizer_is_saved(algo):
    assert sa.minimize(lambda x: np.sum((x - 1) ** 2), [0, 0], algo, 400, seed=0).x == pytest.approx([1, 1], abs=0.4)
    search = sa.optimizer(algo, [0.0, 0.0], seed=0)
    for _ in range(5):
        search.tell(search.ask().points.sum(axis=1))
    search.save("state.json")
    again = sa.load_optimizer("state.json", **({"algo": algo} if callable(algo) else {}))
    assert np.array_equal(again.ask().points, search.ask().points)


def test_ars_is_a_transcription_of_the_papers_formulas():
    rng, theta = np.random.default_rng(0), np.zeros(6)
    sizes = {"step_size": 0.1, "probe_size": 0.05, "directions_per_update": 5, "top_directions": 2}
    with sa.Tuner(**POINT, algo="ars", **sizes) as tuner:
        for _ in range(6):
            tuner.step()
            thetas, seeds, returns = tuner.last_update[:3]
            deltas = [rng.standard_normal(6) for _ in range(5)]
            assert thetas == pytest.approx(np.array([theta + sign * 0.05 * d for sign in (1, -1) for d in deltas]))
            best = sorted(range(5), key=lambda i: max(returns[i], returns[5 + i]))[-2:]
            sigma = np.std([returns[i + side] for i in best for side in (0, 5)])
            theta = theta + 0.1 / (2 * sigma) * sum((returns[i] - returns[5 + i]) * deltas[i] for i in best)
            assert len(set(seeds)) == 10


@pytest.mark.parametrize("job", [BOWL, POINT])
def test_cma_is_pycma_and_leaves_the_global_generator_alone(job):
    rng, before = np.random.default_rng(job["seed"]), np.random.get_state()[1:3]  # noqa: NPY002
    with sa.Tuner(**job, algo="cma", probe_size=0.3) as tuner:
        own = {"verbose": -9, "seed": np.nan, "randn": lambda *shape: rng.standard_normal(shape)}
        by_hand = cma.CMAEvolutionStrategy(tuner.policy.theta, 0.3, own)
        for _ in range(25):
            tuner.step()
            points = by_hand.ask()
            assert tuner.last_update.thetas == pytest.approx(np.array(points))
            by_hand.tell(points, list(-tuner.last_update.returns))
    assert str(before) == str(np.random.get_state()[1:3]) and not list(Path().iterdir())  # noqa: NPY002


@pytest.mark.parametrize("size", [1, 2])
def test_cma_keeps_to_bounds_and_goes_past_failures(size):
    def f(x):
        return np.inf if x[0] < -0.5 else np.sum((x - 2) ** 2)

    assert sa.minimize(f, np.zeros(size), "cma", 500, [(-1, 1)] * size, 0).x == pytest.approx(np.ones(size), abs=0.01)


def test_cma_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cma", None)
    with pytest.raises(sa.UsageError, match=r"sa-control\[cma\]"):
        sa.tune(**POINT, algo="cma")
