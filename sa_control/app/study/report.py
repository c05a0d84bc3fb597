"""A study's page, with its tables and figures in the formats that a paper takes."""

from __future__ import annotations

from pathlib import Path

from sa_control.app.analysis.page import Page
from sa_control.app.analysis.wording import TextRows
from sa_control.app.study import plots, text
from sa_control.app.study.folder import read_study
from sa_control.app.study.remarks import about_runs
from sa_control.app.study.tables import study_of
from sa_control.core.common.errors import UsageError
from sa_control.core.common.own_files import write_sealed

_FOR_A_PAPER = "pdf", "svg"


def add_study(page: Page, folder: Path) -> None:
    """Fill the page, and write the other files beside it."""
    record, runs = read_study(folder)
    study = study_of(record, runs)
    if study.runs.empty:
        raise UsageError("No run of this comparison has ended. Resume it first.")

    def table(name: str, heading: str, rows: TextRows, lines: list[str]) -> None:
        page.text("h2", heading)
        page.table(rows, header=True)
        page.text("p", *lines)
        write_sealed(folder / f"{name}.md", text.as_markdown(rows))
        write_sealed(folder / f"{name}.tex", text.as_latex(rows))

    page.text("h1", f"{', '.join(record.envs)}: {', '.join(record.algos)}")
    page.text("p", *about_runs(record._replace(shard=()), runs))
    table("summary", "Each environment", *text.summary(study))
    heading = "Learning curves: the interquartile mean, with its 95% interval or else each run"
    page.figure("curves", heading, plots.curves(record, study), _FOR_A_PAPER)
    if study.runs["steps_to_target"].notna().any():
        heading = "Share of the seeds that have reached the target"
        page.figure("solved", heading, plots.share_solved(record, study), _FOR_A_PAPER)
    table("overall", "Over all environments", *text.overall(study))
    if len(study.improvement) > 1:
        meaning = "The chance that a run of the row's method ends above one of the column's, in a random environment."
        table("improvement", "Probability of improvement", text.improvement(study), [meaning])
    if len(record.envs) > 1 and len(study.profiles):
        page.figure("scores", "Overall scores", plots.scores(record, study), _FOR_A_PAPER)
        page.figure("profiles", "Performance profiles", plots.profiles(record, study), _FOR_A_PAPER)
    for env in record.envs:
        found = record.environments[env]
        own = {algo: found.cells[algo].layer.settings for algo in record.algos}
        page.settings({**found.layer.settings, "algo": own}, f"Settings in {env}")
    page.settings({"seeds": record.seeds, "versions": "\n".join(study.runs["versions"].unique())}, "Seeds and versions")
