"""One function per command. Each imports what it needs, so that no command pays for another's libraries."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sa_control.app.analysis import wording
from sa_control.app.cli.console import typed
from sa_control.app.display.terminal import Screen
from sa_control.core.common.errors import EpisodeError, UsageError, unknown
from sa_control.core.common.fields import count, parsed
from sa_control.core.storage.layout import CHECKPOINT, COMPARISON, POLICY

_WATCHED_EPISODES = 3  # few, since each plays in real time


def _folder(arguments: dict[str, Any], config: dict[str, Any], prefix: str = "") -> Path:
    """Return the run's folder, and choose `out` where the user has not."""
    from sa_control.core.storage.run_folder import new_folder_name

    if arguments["resume"] is None and arguments["out"] is None:
        arguments["out"] = config.get("out") or new_folder_name(prefix, arguments["env"] or config.get("env", "run"))
    return Path(arguments["resume"] or arguments["out"])


@contextlib.contextmanager
def _resumable(marker: Path, *command: object) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, EpisodeError) as error:
        if marker.exists():
            skip = " (add --on-error worst to go past such episodes)" if getattr(error, "skippable", False) else ""
            error.add_note(f"Resume with: {typed(*command)}{skip}")
        raise


def tune(screen: Screen, ask: bool | None, **arguments: Any) -> None:
    """Tune, with progress as it goes and a summary at the end."""
    from sa_control.app.cli import consent
    from sa_control.app.display.progress_display import ProgressDisplay
    from sa_control.app.result import as_json
    from sa_control.app.tuner import Tuner, run_of
    from sa_control.core.policies.names import names_module
    from sa_control.core.settings.config import read_config
    from sa_control.core.tuning.part import Detail

    def after_update(_: Tuner) -> None:
        display.tell_notes()
        if wants_progress is None:  # or else the tuner shows it itself, or nobody does
            show(display.state)

    if ask is None and arguments["resume"]:
        ask = consent.has_asked(arguments["resume"])
    if ask:
        consent.require_terminal()
    folder = _folder(arguments, read_config(arguments["config"]).settings if arguments["config"] else {})
    asking = ["--ask"] if ask else []
    with _resumable(folder / CHECKPOINT, "tune", "--resume", folder, *asking):
        tuner = Tuner(callback=after_update, approve=consent.ask if ask else None, **arguments)
    policy = run_of(tuner).task.settings.policy
    wants_progress = run_of(tuner).task.settings.progress
    is_a_rig = run_of(tuner).task.settings.rig
    asking = ["--ask"] if is_a_rig else []  # nothing is suggested that would run a device unasked
    own = ["--policy", policy] if names_module(policy) else []
    with _resumable(folder / CHECKPOINT, "tune", "--resume", folder, *own, *asking), tuner:
        display = ProgressDisplay(screen, run_of(tuner))
        updates = tuner.updates
        display.tell_notes()
        with screen.progress(display.done(), is_live=not is_a_rig and wants_progress is None) as show:
            result = tuner.run()
    screen.answer = found = as_json(result)
    for note in result.notes:
        if note not in tuner.notes and not isinstance(note, Detail):
            screen.note(note)
    display.tell_notes(has_ended=True)
    screen.facts([*wording.outcome(found), ["Policy", str(folder / POLICY)]])
    _show_tables(screen, found)
    if arguments["resume"] and tuner.updates == updates and result.stop_reason not in ("declined", "unsafe"):
        remedy = "a higher --target, or --target none" if result.stop_reason == "target" else "a larger budget"
        screen.line(f"\nThis run had already finished. To go on, give {remedy}.")
    commands = [typed("report", folder)] if is_a_rig else [typed("evaluate", folder, *own), typed("report", folder)]
    if result.stop_reason == "declined":
        commands.append(typed("tune", "--resume", folder, *own, *asking))
    screen.line("\n  ".join(["\nNext:", *commands]))


def _show_tables(screen: Screen, found: dict[str, Any]) -> None:
    """Print the tables that go under a run's summary. The report has them all."""
    for table in filter(None, [wording.rig_episodes(found), wording.before_and_after(found), wording.loops(found)]):
        screen.table(table)
    # The margins already show Ms, and a rig's episodes its specs.
    has_other_specs = not found["rig"] and any(not row["spec"].startswith("Ms <=") for row in found["specs"])
    if len(found["variant_returns"]) > 1 or has_other_specs:
        screen.table(wording.variants(found))
    elif found["sensitivity"] and not found["specs"] and found["nmse"] is None:
        rows, lines = wording.sensitivity(found["sensitivity"])
        if rows:
            screen.table(rows)
            screen.line("\n".join(lines))


def fit(screen: Screen, **arguments: Any) -> None:
    """Fit a model to a log, print it, and write its job and its plot."""
    from sa_control.app.cli import fit_command

    if job := fit_command.run(screen, arguments):
        screen.line(f"\nNext:\n  {typed('tune', '--config', job)}")


def evaluate(
    screen: Screen,
    source: str,
    episodes: Any,
    seed: Any,
    video: str | None,
    render: bool,
    margins: bool,
    policy: str | None,
    **env: Any,
) -> None:
    """Score a policy, after showing or recording it."""
    from sa_control.app.analysis import viewing
    from sa_control.app.evaluation import Evaluator, evaluation_seeds
    from sa_control.app.result import plain_responses, with_margins_in_place
    from sa_control.core.policies.names import import_controller, names_module

    if policy is not None and not names_module(policy):
        raise UsageError("Here --policy names your own controller, as module:name. The file knows every other kind.")
    evaluator = Evaluator(source, controller=import_controller(policy) if policy else None, **env)
    if "," in str(seed):
        seed = seed.strip().rstrip(",").split(",")
    elif render:
        episodes = episodes or _WATCHED_EPISODES
    seeds = evaluation_seeds(episodes, seed)
    if video is not None and render and evaluator.settings.rig:
        raise UsageError("A rig plays each episode once, so give either --video or --render.")
    if video is not None:
        viewing.record(evaluator, seeds[0], Path(video))
    if render:
        viewing.show(evaluator, seeds)
    found = evaluator.score(seeds, margins)
    names = (
        "specs_met",
        "mean_return",
        "standard_error",
        "episodes",
        "steps",
        "returns",
        "seeds",
        "variant_returns",
        "metrics",
    )
    answer = {name: getattr(found, name) for name in names}
    answer["specs"] = [row._asdict() for row in found.spec_rows]
    answer["responses"] = plain_responses(found.responses)
    answer = with_margins_in_place(answer, found.margins)
    screen.answer = answer | {"stop_reason": found.stop_reason, "theta": evaluator.policy.theta}
    rows = [*wording.verdict(answer), *wording.responses(answer)]
    if found.stop_reason == "unsafe":
        rows.append(["Stopped", wording.STOPS["unsafe"]])
    else:
        rows.append(["Return", wording.score(found.mean_return, found.standard_error, found.episodes)])
        rows.append(["Range", f"{wording.number(min(found.returns))} to {wording.number(max(found.returns))}"])
    screen.facts(rows + wording.metrics(answer) + ([["Video", video]] if video else []))
    for table in filter(None, [wording.loops(answer), wording.variants(answer)]):
        screen.table(table)


def compare(screen: Screen, **arguments: Any) -> None:
    """Run a study, and print its tables."""
    from sa_control.app.display.progress_display import runs_shown
    from sa_control.app.study.compare import compare
    from sa_control.app.study.design import read_study_file

    folder = _folder(arguments, read_study_file(arguments["config"]).common.settings, "compare-")
    own = ["--policy", arguments["policy"]] if arguments["policy"] else []
    own += ["--config", arguments["config"]] if arguments["config"] else []
    with _resumable(folder / COMPARISON, "compare", "--resume", folder, *own), runs_shown(screen) as show:
        study = compare(progress=show, **arguments)
    _show_study(screen, study, folder)


def merge(screen: Screen, folders: list[str], out: str) -> None:
    """Join a study's shards, and print its tables."""
    from sa_control.app.study.merge import merge

    _show_study(screen, merge(folders, out), Path(out))


def _show_study(screen: Screen, study: Any, folder: Path) -> None:
    from sa_control.app.study import text

    tables = {name: getattr(study, name).to_dict("records") for name in ("summary", "overall", "missing")}
    screen.answer = {"out": str(folder), **tables}
    if study.runs.empty:
        screen.line("No run has fallen to this shard.")
        return
    has_several = len(study.ranges) > 1
    if not has_several and len(study.curves):
        screen.line(f"{study.summary['seeds'].max()} seeds, {study.curves['steps'].max():,} steps each")
    for rows, lines in [text.summary(study), *([text.overall(study)] if has_several and study.missing.empty else [])]:
        screen.table(rows)
        screen.line("\n".join(lines))
    if missing := len(study.missing):
        screen.line(
            f"\nThis is {len(study.runs):,} of {len(study.runs) + missing:,} runs. `sa-control merge` joins shards."
        )
    screen.line(f"\nThe tables are in {folder}. Next:\n  {typed('report', folder)}")


def report(screen: Screen, folder: str) -> None:
    """Write a folder's page."""
    from sa_control.app.analysis.report import report

    screen.line(f"Wrote {report(folder)}")


def export(screen: Screen, source: str, out: str, precision: Any) -> None:
    """Write a policy in another language."""
    from sa_control.app.exports.export import export

    screen.line(f"Wrote {' and '.join(map(str, export(source, out, precision)))}")


def reproduce(screen: Screen, full: bool, replications: Any, paper: str | None, workers: Any) -> None:
    """Run the papers' tables."""
    from sa_control.app.analysis import reproduction

    rows = [row for row in reproduction.published_rows() if paper is None or row.paper == paper.upper()]
    if not rows:
        raise unknown("paper", paper, ["KW", "RDSA", "DP"])
    most = sys.maxsize if full else replications and parsed("replications", replications, count)
    with screen.progress() as show:
        outcomes = reproduction.reproduce(
            rows, most, workers, lambda done, total: show(lambda: (done / total, f"{done:,} measurements"))
        )
    screen.answer = {"rows": [{**each.row._asdict(), **each._asdict(), "agrees": each.agrees} for each in outcomes]}
    table = [["table", "f", "σ", "budget", "method", "published", "measured", "runs", ""]]
    for each, answer in zip(outcomes, screen.answer["rows"], strict=True):
        row = answer.pop("row")
        table.append([f"{row.paper} {row.table}", row.function[:4], f"{row.sigma:g}", str(row.budget), row.algo])
        table[-1] += [
            f"{row.published:.3e}",
            f"{each.measured:.3e}",
            str(each.replications),
            "ok" if each.agrees else "!",
        ]
    screen.table(table)
    screen.line(
        f"{sum(each.agrees for each in outcomes)} of {len(outcomes)} NMSEs agree: to four digits where nothing is "
        "random, within a factor of 1.5 for a mean, and at most ten times DP's stated order. docs/papers.md explains "
        "those marked with !. A mean of a few runs may also miss by chance."
    )


def algorithms(screen: Screen) -> None:
    """List the methods."""
    from sa_control.core.optim.papers.methods import METHODS
    from sa_control.core.optim.searches import SEARCHES

    listed: list[dict[str, Any]] = [
        {"name": name, "order": kind.order, "cost": kind.cost, "advice": kind.advice, "aliases": ()}
        for name, kind in SEARCHES.items()
    ]
    listed += [{key: getattr(method, key) for key in listed[0]} for method in METHODS.values()]
    screen.answer = {"algorithms": listed}
    rows = [["method", "order", "cost per update", "when to pick it"]]
    for each in listed:
        also = f" (also {', '.join(each['aliases'])})" if each["aliases"] else ""
        rows.append([str(each["name"]), str(each["order"]), str(each["cost"]), f"{each['advice']}{also}"])
    screen.table(rows)
