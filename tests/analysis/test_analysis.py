from pathlib import Path

import pandas as pd
import pytest
from support import Drift

import sa_control as sa
from sa_control.app.analysis import reproduction

ROWS = reproduction.published_rows()
COMPARISON = {
    "env": "SA/Quadratic-v0",
    "algo": "auto,1spsa-1r",
    "env_kwargs": {"dim": 3},
    "max_steps": 150,
    "target": 1.1,
}


@pytest.mark.parametrize(
    "row", [row for row in ROWS if row.replications == 1], ids=lambda row: f"{row.table} {row.algo}"
)
def test_kws_deterministic_rows_to_four_digits(row):
    assert f"{reproduction.replicate(row, [0])[0]:.3e}" == f"{row.published:.3e}"


@pytest.mark.parametrize(
    ("paper", "table", "algo", "budget", "replications"),
    [
        ("KW", "I", "1spsa", 2000, 8),
        ("RDSA", "2", "1rdsa-unif", 1000, 8),
        ("RDSA", "2", "2rdsa-asymber", 2000, 15),
        ("RDSA", "3", "2rdsa-unif", 1000, 30),
        ("RDSA", "4", "2spsa", 2000, 15),
        ("DP", "5.2", "1rdsa-perm-dp", 50_000, 1),
        ("DP", "5.2", "2rdsa-lex-dp", 50_000, 1),
    ],
)
def test_a_sample_of_the_other_tables(paper, table, algo, budget, replications):
    row = next(row for row in ROWS if (row.paper, row.table, row.algo, row.budget) == (paper, table, algo, budget))
    (outcome,) = reproduction.reproduce([row], replications, 1, lambda *_: None)
    assert outcome.agrees, outcome


def test_the_tuner_gives_a_published_figure_through_the_environment():
    result = sa.tune(
        "SA/Quadratic-v0", "1rdsa-2c", preset="paper", env_kwargs={"sigma": 0}, callback=lambda t: t.updates == 1000
    )
    assert f"{result.nmse:.3e}" == "2.474e-08"


def test_a_comparison_resumes_and_does_not_depend_on_workers():
    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sa.compare(seeds=6, out="out", workers=1, progress=interrupt, **COMPARISON)
    counted = []
    resumed = sa.compare(resume="out", workers=2, progress=lambda done, total: counted.append(done))
    assert counted == list(range(4, 13))
    assert resumed.curves.equals(sa.compare(seeds=6, workers=1, **COMPARISON).curves)
    assert resumed.curves.groupby(["algo", "seed"])["steps"].max().eq(150).all()
    assert pd.read_csv("out/summary.csv")["return_verdict"].tolist() == ["best", "worse"]
    assert resumed.summary["solved"][0] == 1
    assert sa.report("out").read_text().count("<img") == 2
    with pytest.raises(sa.UsageError, match="max_steps.*contradicts"):
        sa.compare(resume="out", max_steps=200)


def test_a_report_is_self_contained_and_keeps_names_as_text():
    name = "=<b>[red]$\\x$"
    own = sa.Controller(
        lambda **gains: lambda obs: -gains[name] * obs[0] - gains["d"] * obs[1],
        **{name: sa.Parameter(1.0), "d": sa.Parameter(1.0)},
    )
    sa.tune(Drift, policy=own, seed=0, max_episodes=100, max_episode_steps=20, out="run")
    page = sa.report("run").read_text()
    assert "<b>" not in page and "&lt;b&gt;[red]" in page
    assert page.count('src="data:') == page.count("src=") == len(list(Path("run").glob("*.png"))) == 6
    assert f",'{name}," in Path("run/history.csv").read_text()


def test_tensorboard_events_hold_the_history():
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
    from tensorboard.util.tensor_util import make_ndarray

    sa.tune("Drift-v0", seed=0, max_steps=500, out="run", tensorboard=True)
    history = sa.tune(resume="run", max_steps=1000).history
    events = EventAccumulator("run/tensorboard", size_guidance={"tensors": 0}).Reload().Tensors("mean_return")
    assert [event.step for event in events] == history["steps"].tolist()
    assert [make_ndarray(event.tensor_proto) for event in events] == pytest.approx(history["mean_return"].tolist())
