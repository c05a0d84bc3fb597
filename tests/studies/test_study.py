"""Studies over several environments and labelled methods: however they are run, stored, joined and shown."""

import json
import os
import pickle
import shutil
import signal
import subprocess
import warnings
from pathlib import Path
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from own_searches import Nudge
from scipy import stats
from support import COMMAND, ENVIRONMENT, ROOT, Point, command, wait_for

import sa_control as sa
from sa_control.app.evaluation import evaluation_seeds
from sa_control.app.study import own_code
from sa_control.app.study.folder import StudyFolder, read_study
from sa_control.app.study.text import as_latex

ENVS = {
    "bowl": {"env": "SA/Quadratic-v0", "env_kwargs": {"dim": 3}, "max_steps": 80, "target": 0.5},
    "point": {"env": "support:Point-v0", "max_steps": 600},
}
METHODS = {"auto": {}, "averaged": {"algo": "1spsa", "repeats": 2}, "mine": "own_searches:Nudge"}
STUDY = {"env": ENVS, "algo": METHODS, "seeds": [3, 4, 5], "score_episodes": 2}
SMALL = {"env": "SA/Quadratic-v0", "seeds": 2, "max_steps": 40, "score_episodes": 2, "workers": 1}
FILE = """
seeds = [3, 4, 5]
score_episodes = 2
[env.bowl]
env = "SA/Quadratic-v0"
env_kwargs = {dim = 3}
max-steps = 80
target = 0.5
[env.point]
env = "support:Point-v0"
max_steps = 600
[algo]
auto = {}
averaged = {algo = "1spsa", repeats = 2}
mine = "own_searches:Nudge"
"""


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole") / "study"
    sa.compare(**STUDY, workers=1, out=folder)
    return folder


def tables(folder):
    return {name: Path(folder, f"{name}.csv").read_bytes() for name in ("summary", "curves", "runs", "overall")}


def made(**arguments):
    """Return the study, and how many runs the call has made."""
    calls = []
    return sa.compare(**arguments, progress=lambda *_: calls.append(1)), len(calls)


def test_each_cell_has_its_own_settings_and_each_run_keeps_its_files(whole):
    study, count = made(resume=whole)
    summary, curves, runs = study
    assert count == 0 and len(runs) == 18 and runs["versions"].str.contains("numpy==").all()
    assert curves.groupby("env")["steps"].max().to_dict() == {"bowl": 80, "point": 600}
    run = runs.query("env == 'point' and algo == 'averaged' and seed == 4").iloc[0]
    with sa.Tuner("support:Point-v0", "1spsa", seed=4, repeats=2) as tuner:
        steps = [tuner.step()["steps"] for _ in range(3)]
    assert pd.read_csv(whole / run["history_file"])["steps"][:3].tolist() == steps
    assert sa.evaluate(whole / run["policy_file"], seed=4, episodes=2).mean_return == pytest.approx(run["final_return"])
    assert pickle.loads(pickle.dumps(study)).overall.equals(study.overall) and summary["return_low"].isna().all()


def test_the_overall_table_follows_from_the_runs_by_the_stated_rule(whole):
    study = sa.compare(resume=whole)
    runs = study.runs.set_index("env")
    low = study.curves.query("steps == 0").groupby("env")["mean_return"].median()
    high = pd.Series({"bowl": 0.5, "point": runs.loc["point", "final_return"].max()})
    scores = (runs["final_return"] - low[runs.index]) / (high - low)[runs.index]
    for row in study.overall.itertuples():
        assert row.iqm == pytest.approx(stats.trim_mean(scores[runs["algo"] == row.algo], 0.25))
        steps = runs.query("algo == @row.algo").loc["bowl", "steps_to_target"]
        assert (row.solved, row.steps_to_target) == pytest.approx(
            (steps.notna().mean(), stats.gmean(steps.fillna(160)))
        )
    assert (study.improvement + study.improvement.T).to_numpy() == pytest.approx(1)
    shutil.copytree(whole, "copy")
    own = sa.compare(resume="copy", normalise={"point": (-20, 0)}).runs.query("env == 'point'")
    assert own["score"].to_numpy() == pytest.approx(own["final_return"] / 20 + 1)


def test_two_workers_and_a_file_give_the_same_tables(whole):
    Path("study.toml").write_text(FILE)
    ended = command("compare", "--config", "study.toml", "--workers", 2, "--out", "study", "--json")
    assert tables("study") == tables(whole) and len(json.loads(ended.stdout)["overall"]) == 3


def test_three_shards_merge_into_the_same_tables_and_name_what_is_missing(whole):
    for number in range(3):
        assert len(sa.compare(**STUDY, workers=1, shard=(number, 3), out=f"shard{number}").runs) == 6
    with pytest.warns(sa.TuningWarning, match=r"missing 6 runs: auto in bowl \(seed 4\); averaged in bowl"):
        assert sa.merge(["shard2", "shard0"], out="study").missing["seed"].tolist() == [4] * 6
    shutil.copytree("study", "resumed")
    assert made(resume="resumed", workers=1)[1] == 6 and made(resume="shard1")[1] == 0
    assert command("merge", "shard1", "--out", "study").returncode == 0
    assert tables("study") == tables("resumed") == tables(whole) and not list(Path().rglob("*.1.*"))
    file = pd.read_csv("study/runs.csv")["policy_file"][1]
    assert Path("study", file).read_bytes() == (whole / file).read_bytes()


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({"max_steps": 50}, "max_steps differs"),
        ({"algo": {"a": {"algo": "1spsa", "repeats": 3}}}, "repeats differs"),
        ({"algo": "auto"}, "its methods are auto"),
        ({"env": {"e": lambda: gym.make("SA/Quadratic-v0", sigma=1)}}, "behaves differently"),
    ],
)
def test_folders_of_different_studies_are_refused_by_name(other, words):
    job = SMALL | {"algo": {"a": "1spsa"}, "env": {"e": lambda: gym.make("SA/Quadratic-v0")}}
    sa.compare(**job, out="one", shard="0/2")
    sa.compare(**job | other, out="two", shard="1/2")
    with pytest.raises(sa.UsageError, match=f"two is not of the same study as one.*{words}"):
        sa.merge(["one", "two"], out="both")
    assert not Path("both").exists()


def test_a_study_that_is_killed_resumes_to_the_same_tables(whole):
    Path("study.toml").write_text(FILE)
    words = [*COMMAND, "compare", "--config", "study.toml", "--workers", "1", "--out", "study", "--quiet"]
    journal = Path("study/comparison.runs")
    with subprocess.Popen(words, env=ENVIRONMENT, stderr=subprocess.DEVNULL) as process:
        wait_for(lambda: journal.exists() and journal.read_bytes().count(b"\n") >= 4)
        process.kill()
    journal.write_bytes(journal.read_bytes()[:-20])  # a line that was cut off
    next(Path("study/cells").rglob("3.policy.json")).write_bytes(b"")  # and a file that never reached the disk
    assert made(resume="study", workers=1)[1] < 18 and tables("study") == tables(whole)
    assert all(file.stat().st_size for file in Path("study/cells").rglob("*.json"))


def test_a_cluster_that_loses_a_worker_gives_the_same_tables(whole, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, warnings.catch_warnings(action="ignore"):
        victim = cluster.workers[0].pid

        def kill_one(done, total):
            if done == 3:
                os.kill(victim, signal.SIGKILL)

        sa.compare(**STUDY, cluster=cluster.scheduler_address, out="study", progress=kill_one)
    assert tables("study") == tables(whole)


@pytest.mark.parametrize("always", [False, True])
def test_a_local_worker_that_dies_costs_only_its_own_run(always):
    log, mark = Path("log").absolute(), Path("died").absolute()

    class Fatal(Nudge):
        def __init__(self, start, seed):
            super().__init__(start, seed)
            self.seed = seed

        def tell(self, costs):
            if self.seed is not None:
                with open(log, "a") as file:
                    file.write(str(self.seed))
            if self.seed == 2 and (always or not mark.exists()):
                mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            self.seed = None
            super().tell(costs)

    with pytest.warns(sa.TuningWarning, match="A worker has died|1 run failed"):
        runs = sa.compare(**SMALL | {"seeds": 5, "workers": 2}, algo=Fatal).runs
    assert sorted(log.read_text()) == list("012234") and runs["error"].notna().tolist() == [0, 0, always, 0, 0]


def test_a_failed_run_is_kept_counts_as_the_worst_and_is_tried_again():
    class Fragile(Nudge):
        is_mended = False

        def __init__(self, start, seed):
            super().__init__(start, seed)
            if not (seed or self.is_mended):
                raise RuntimeError("seed 0 is unlucky")

    job = SMALL | {"algo": ["1spsa", Fragile], "seeds": 3, "out": "study"}
    with pytest.warns(sa.TuningWarning, match=r"1 run failed: Fragile in SA/Quadratic-v0 \(seed 0\).*unlucky"):
        study = sa.compare(**job)
    returns = study.runs.query("algo == 'Fragile'")["final_return"]
    worst = study.curves.query("steps in (0, 40)")["mean_return"].min()
    assert study.summary["return_iqm"][1] == pytest.approx(returns.fillna(worst).mean())
    assert study.overall["failed"].tolist() == [0, 1] and "1 run failed" in sa.report("study").read_text()
    Fragile.is_mended = True
    study, count = made(**job)
    assert count == 1 and study.runs["error"].isna().all()


def test_an_environment_that_always_fails_does_not_stop_the_others():
    broken = type("Broken", (Point,), {"reward": lambda self: 1 / 0})
    job = {"algo": "auto", "seeds": 2, "max_steps": 300, "max_episode_steps": 20, "workers": 1, "out": "study"}
    with pytest.warns(sa.TuningWarning, match="2 runs failed: auto in Broken"):
        assert sa.compare([broken, Point], **job).summary["failed"].tolist() == [2, 0]
    assert "ZeroDivision" in sa.report("study").read_text()
    with pytest.raises(sa.EpisodeError, match="Every run has failed"):
        sa.compare(broken, **job | {"out": None})


def test_adding_a_seed_a_method_or_an_environment_makes_only_what_is_new():
    methods = {"a": {"algo": "1spsa", "repeats": 2}}
    both = ["SA/Quadratic-v0", "SA/FourthOrder-v0"]
    assert made(**SMALL, algo=methods, out="study")[1] == 2
    assert made(resume="study", seeds=3, workers=1)[1] == 1
    assert made(resume="study", algo=methods | {"b": "ars"}, workers=1)[1] == 3
    grown, count = made(resume="study", env=both, workers=1)
    at_once = sa.compare(**SMALL | {"env": both, "seeds": 3}, algo=methods | {"b": "ars"})
    assert count == 6 and grown.curves.equals(at_once.curves) and grown.overall.equals(at_once.overall)
    for changed in ({"algo": "1spsa", "repeats": 3}, {"algo": "1spsa"}, {"algo": "ars"}):
        with pytest.raises(sa.UsageError, match="contradicts|new label"):
            sa.compare(resume="study", algo={"a": changed})


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_earlier_releases_comparison_keeps_its_columns_and_grows(version):
    shutil.copytree(ROOT / f"tests/samples/version-{version}/comparison", "study")
    earlier = {name: pd.read_csv(f"study/{name}.csv") for name in ("summary", "curves", "runs")}
    assert "<table>" in sa.report("study").read_text()
    with warnings.catch_warnings(action="ignore"):
        study = sa.compare(resume="study")
    for name, table in earlier.items():
        assert list(getattr(study, name))[: table.shape[1]] == list(table)
    assert study.runs["final_return"].tolist() == pytest.approx(earlier["runs"]["final_return"].tolist())
    with pytest.warns(sa.TuningWarning, match="mixes runs of sa-control"):
        grown, count = made(resume="study", env=[study.runs["env"][0], "SA/Rastrigin-v0"], workers=1)
    assert count == len(study.runs) and grown.runs["policy_file"].notna().sum() == count


def test_a_secret_that_an_earlier_release_has_stored_is_not_written_again():
    shutil.copytree(ROOT / "tests/samples/version-3/comparison", "old")
    record, _ = read_study("old")
    record.common.settings["env_kwargs"] = {"api_token": "hunter2"}
    StudyFolder(Path("old")).save(record)
    assert "hunter2" not in Path("old/comparison.json").read_text()


def test_a_method_has_settings_for_one_environment_and_another_policy():
    methods = {"deep": {"algo": "ars", "policy": "mlp:3", "per_env": {"b": {"directions_per_update": 2}}}, "auto": {}}
    envs = dict.fromkeys("ab", "support:Point-v0")
    job = SMALL | {"env": envs, "algo": methods, "seeds": 1, "max_steps": 400, "out": "study"}
    runs = sa.compare(**job).runs
    assert [pd.read_csv(f"study/{file}")["probes"][0] for file in runs["history_file"]] == [16, 9, 4, 9]
    assert [len(sa.load_policy(f"study/{file}").theta) for file in runs["policy_file"]] == [17, 6, 17, 6]
    assert made(resume="study", seeds=2, workers=1)[1] == 4


def test_a_run_may_stop_at_the_target_and_report_metrics():
    job = {"seeds": 1, "max_steps": 60_000, "target": -14, "metrics": ["overshoot"], "score_episodes": 3}
    study = sa.compare("SA/Process-v0", "auto", **job, stop_at_target=True, out="study")
    assert pd.read_csv(f"study/{study.runs['history_file'][0]}")["steps"].max() < 20_000
    assert study.curves["steps"].max() == 60_000 and study.summary["overshoot"][0] == study.runs["overshoot"][0] >= 0
    with pytest.raises(sa.UsageError, match="stop_at_target.*contradicts"):
        sa.compare(resume="study", stop_at_target=False)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"env": ["SA/Quadratic-v0", "CartPol-v1"]}, "Did you mean 'CartPole-v1'"),
        ({"env": ENVS, "algo": {"auto": {}, "p": {"algo": "auto", "policy": "pid"}}}, "^bowl: p: "),
        ({"algo": {"auto": {}, "b": {"algo": "1spsa", "repeets": 2}}}, "b: Unknown setting 'repeets'"),
        ({"algo": {"plain": {"repeats": 2}}}, "Unknown algorithm 'plain'"),
        ({"algo": {"auto": {"max_steps": 9}}}, "auto: max_steps.* cannot be set here"),
        ({"algo": {"auto": {"per_env": {"bowls": {}}}}, "env": ENVS}, "Did you mean 'bowl'"),
        ({"env": {"e": {"env": "CartPole-v1", "seed": 1}}}, "seed.* does not apply"),
        ({"env": ["CartPole-v1", "CartPole"]}, "Two environments are called"),
        ({"shard": (8, 8)}, "0/8"),
        ({"normalise": {"SA/Quadratic-v0": (1, 0)}}, "a lower and a higher"),
    ],
)
def test_a_mistake_in_any_cell_is_refused_before_the_first_run(arguments, words):
    with pytest.raises(sa.UsageError, match=words):
        sa.compare(**SMALL | {"algo": "auto", "out": "study"} | arguments)
    assert not Path("study").exists()


def test_labels_stay_text_in_every_format_and_in_file_names():
    name = "=_<b>$\\x$ 5% & a|b/.."
    envs = {name: "SA/Quadratic-v0", "con": "SA/FourthOrder-v0"}
    runs = sa.compare(**SMALL | {"env": envs}, algo={name: "1spsa", "_a": "ars"}, out="study").runs
    page = sa.report("study").read_text()
    assert "<b>" not in page and page.count("<img") == 3 and f"'{name}," in Path("study/overall.csv").read_text()
    assert (
        r"=\_\textless{}b\textgreater{}\$\textbackslash{}x\$ 5\% \& a\textbar{}b"
        in Path("study/overall.tex").read_text()
    )
    assert r"| =\_\<b\>\$\\x\$ 5% \& a\|b/.. |" in Path("study/summary.md").read_text()
    assert Path("study/curves.pdf").read_bytes().startswith(b"%PDF") and ElementTree.parse("study/profiles.svg")
    assert all(len(Path(file).parts) == 4 and Path("study", file).exists() for file in runs["policy_file"])


def test_a_policy_of_a_study_cannot_smuggle_in_a_module():
    runs = sa.compare(**SMALL, algo="1spsa", out="study").runs
    Path("study/smuggled.py").write_text("raise SystemExit('it ran')")
    file = Path("study", runs["policy_file"][0])
    file.write_text(file.read_text().replace("SA/Quadratic", "study.smuggled:SA/Quadratic"))
    with pytest.raises(sa.UsageError, match="lies in its folder"):
        sa.evaluate(file)
    assert np.isfinite(runs["score"]).all()


@pytest.mark.parametrize("seed", [0, 1])
def test_steps_to_the_target_are_found_far_below_the_curves_first_point(seed):
    job = {"env": "SA/Quadratic-v0", "algo": "auto", "env_kwargs": {"sigma": 0}, "workers": 1}
    target = sa.compare(**job, seeds=[seed], max_steps=200).runs["final_return"][0]
    with sa.Tuner(**job, seed=seed) as tuner:
        while sa.evaluate(tuner.policy, episodes=1).mean_return < target - 0.5:
            tuner.step()
    study = sa.compare(**job, seeds=[seed], max_steps=100_000, target=target - 0.5, stop_at_target=True)
    assert tuner.steps <= study.runs["steps_to_target"][0] <= 1.5 * tuner.steps < 1000


class Lottery(gym.Env):
    """Pays 10 on average, but the first five seeds that it is scored on are unlucky."""

    observation_space = gym.spaces.Box(-1, 1, (1,))
    action_space = gym.spaces.Box(-1, 1, (1,))
    unlucky = dict(zip(evaluation_seeds(5, 0), [0.0, 9.0, 3.0, 12.0, 1.0], strict=True))

    def reset(self, seed=None, options=None):
        self.pay = self.unlucky.get(seed, 11.0)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), self.pay, True, False, {}


def test_a_few_unlucky_episodes_do_not_hide_the_target():
    study = sa.compare(Lottery, "1spsa", seeds=1, max_steps=20, target=9, workers=1)
    assert study.runs["steps_to_target"].tolist() == [0]
    assert study.times.columns.tolist() == ["env", "algo", "seed", "seconds", "cpu_seconds"]
    assert 0 < study.times["cpu_seconds"][0] <= study.times["seconds"][0] + 0.01


def test_runs_from_before_an_edit_of_the_users_code_are_named():
    job = {"env": "SA/Quadratic-v0", "algo": "1spsa", "max_steps": 20, "workers": 1, "out": "study"}
    sa.compare(**job, seeds=1, step_size=lambda k: 0.1 / k)
    sa.compare(**job, seeds=2, step_size=lambda k: 0.1 / k)
    with pytest.warns(sa.TuningWarning, match=r"edited since it made 2 runs: 1spsa in .* \(seed 0, 1\)"):
        sa.compare(**job, seeds=3, step_size=lambda k: 0.2 / k)


def test_a_search_is_known_by_its_methods_and_not_by_its_comments():
    def checksum(body):
        exec(f"class Search:\n  def ask(self):\n    {body}", names := {})
        return own_code.checksum({"algo": names["Search"]})

    assert checksum("return 1") == checksum("return 1  # one") != checksum("return 2")


def test_latex_has_greek_letters_as_pdflatex_takes_them():
    assert r"$\sigma$=1, $\Delta$$\leq$2" in as_latex([["method"], ["σ=1, Δ≤2"]])
