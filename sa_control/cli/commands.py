"""One function per command. Each imports what it needs, so that no command pays for another's libraries."""

from __future__ import annotations

import contextlib
import shlex
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sa_control.analysis import wording
from sa_control.cli.terminal import Screen
from sa_control.common.errors import EpisodeError, UsageError, unknown
from sa_control.common.fields import count, parsed

if TYPE_CHECKING:
    from sa_control.tuning.tuner import Tuner


def _typed(*words: object) -> str:
    return shlex.join(["sa-control", *map(str, words)])


def _folder(arguments: dict[str, Any], prefix: str = "") -> Path:
    """Chooses `out` where the user has not."""
    from sa_control.tuning.config import read_config
    from sa_control.tuning.run_folder import new_folder_name

    config = read_config(arguments["config"]) if arguments["config"] else {}
    if arguments["resume"] is None and arguments["out"] is None:
        arguments["out"] = config.get("out") or new_folder_name(prefix, arguments["env"] or config.get("env", "run"))
    return Path(arguments["resume"] or arguments["out"])


@contextlib.contextmanager
def _resumable(marker: Path, *command: object) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, EpisodeError) as error:
        if marker.exists():
            skip = " (add --on-error worst to go past such episodes)" * isinstance(error, EpisodeError)
            error.add_note(f"Resume with: {_typed(*command)}{skip}")
        raise


class _Watch:
    """Puts a run's progress into words."""

    def __init__(self, screen: Screen, tuner: Tuner) -> None:
        self._screen, self._run = screen, tuner._run
        self._began, self._first_steps, self._told = time.monotonic(), tuner.steps, 0

    def tell_notes(self) -> None:
        for note in self._run.notes[self._told :]:
            self._screen.note(note)
        self._told = len(self._run.notes)

    def done(self) -> float:
        run = self._run
        return max(
            run.meter.steps / run.budget.steps,
            run.meter.episodes / run.budget.episodes,
            run.seconds / run.budget.seconds,
        )

    def state(self) -> tuple[float, str]:
        run, row = self._run, self._run.history.last()
        rate = (run.meter.steps - self._first_steps) / max(1e-9, time.monotonic() - self._began)
        words = f"return {wording.number(row['median_return'])}"
        words += "" if row["whole"] else f" in {row['episode_length']:,.0f} steps"
        words += f"  update {row['update']:,.0f}  {run.meter.steps:,} steps  {rate:,.0f} steps/s"
        if run.task.nmse:
            words += f"\nNMSE {run.task.nmse(run.policy().theta):.3e}"
        elif names := run.history.labels[:8]:
            values = list(row.values())[-len(run.history.labels) :]
            words += "\n" + "  ".join(f"{name} {value:.4g}" for name, value in zip(names, values, strict=False))
        return self.done(), words


def tune(screen: Screen, **arguments: Any) -> None:
    from sa_control.tuning.result import as_json
    from sa_control.tuning.run_folder import CHECKPOINT, POLICY
    from sa_control.tuning.task import names_module
    from sa_control.tuning.tuner import Tuner

    def watch(_: Tuner) -> None:
        watcher.tell_notes()
        show(watcher.state)

    folder = _folder(arguments)
    with _resumable(folder / CHECKPOINT, "tune", "--resume", folder):
        tuner = Tuner(callback=watch, **arguments)
    policy = tuner._run.settings.policy
    own = ["--policy", policy] if names_module(policy) else []
    with _resumable(folder / CHECKPOINT, "tune", "--resume", folder, *own), tuner:
        watcher, updates = _Watch(screen, tuner), tuner.updates
        watcher.tell_notes()
        with screen.progress(watcher.done()) as show:
            result = tuner.run()
    screen.answer = found = as_json(result)
    for note in result.notes[len(tuner.notes) :]:
        screen.note(note)
    screen.facts([*wording.outcome(found), ["Policy", str(folder / POLICY)]])
    if found["sensitivity"] and found["nmse"] is None:
        rows, lines = wording.sensitivity(found["sensitivity"])
        screen.table(rows) if rows else screen.line("")
        screen.line("\n".join(lines))
    if arguments["resume"] and tuner.updates == updates:
        remedy = "a higher --target, or --target none" if result.stop_reason == "target" else "a larger budget"
        screen.line(f"\nThis run had already finished. To go on, give {remedy}.")
    screen.line(f"\nNext:\n  {_typed('evaluate', folder, *own)}\n  {_typed('report', folder)}")


def evaluate(
    screen: Screen,
    source: str,
    episodes: Any,
    seed: Any,
    video: str | None,
    render: bool,
    policy: str | None,
    **env: Any,
) -> None:
    from sa_control.analysis import viewing
    from sa_control.tuning.evaluation import Stage, evaluation_seeds
    from sa_control.tuning.task import import_controller, names_module

    if policy is not None and not names_module(policy):
        raise UsageError("Here --policy names your own controller, as module:name. The file knows every other kind.")
    stage = Stage(source, controller=import_controller(policy) if policy else None, **env)
    episodes = episodes or (3 if render else 20)
    seeds = evaluation_seeds(episodes, seed)
    if video is not None:
        viewing.record(stage, seeds[0], Path(video))
    if render:
        viewing.show(stage, seeds)
    found = stage.score(episodes, seed)
    screen.answer = {**found._asdict(), "stop_reason": "max_episodes", "theta": stage.policy.theta}
    rows = [["Return", wording.score(found.mean_return, found.standard_error, found.episodes)]]
    rows += [["Range", f"{wording.number(min(found.returns))} to {wording.number(max(found.returns))}"]]
    screen.facts(rows + ([["Video", video]] if video else []))


def compare(screen: Screen, **arguments: Any) -> None:
    from sa_control.analysis import comparison
    from sa_control.tuning.run_folder import RECORD

    folder = _folder(arguments, "compare-")
    own = ["--policy", arguments["policy"]] if arguments["policy"] else []
    with _resumable(folder / RECORD, "compare", "--resume", folder, *own), screen.progress() as show:
        found = comparison.compare(
            progress=lambda done, total: show(lambda: (done / total, f"{done} of {total} runs")), **arguments
        )
    screen.answer = {"out": str(folder), "summary": found.summary.to_dict("records")}
    rows, lines = wording.comparison(found.summary)
    screen.line(f"{found.summary['seeds'].max()} seeds, {found.curves['steps'].max():,} steps each")
    screen.table(rows)
    screen.line("\n".join([*lines, f"\nThe tables are in {folder}. Next:\n  {_typed('report', folder)}"]))


def report(screen: Screen, folder: str) -> None:
    from sa_control.analysis.report import report

    screen.line(f"Wrote {report(folder)}")


def export(screen: Screen, source: str, out: str) -> None:
    from sa_control.policies.export import export

    export(source, out)
    screen.line(f"Wrote {out}")


def reproduce(screen: Screen, full: bool, replications: Any, paper: str | None, workers: Any) -> None:
    from sa_control.analysis import reproduction

    rows = [row for row in reproduction.published_rows() if paper is None or row.paper == paper.upper()]
    if not rows:
        raise unknown("paper", paper, ["KW", "RDSA", "DP"])
    most = 10**9 if full else replications and parsed("replications", replications, count)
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
    from sa_control.optim.methods import METHODS

    listed = [
        {"name": "auto", "order": "1 or 2", "cost": "adapts", "advice": "The default: nothing to tune", "aliases": ()}
    ]
    listed += [{key: getattr(method, key) for key in listed[0]} for method in METHODS.values()]
    screen.answer = {"algorithms": listed}
    rows = [["method", "order", "cost per update", "when to pick it"]]
    for each in listed:
        also = f" (also {', '.join(each['aliases'])})" * bool(each["aliases"])
        rows.append([str(each["name"]), str(each["order"]), str(each["cost"]), f"{each['advice']}{also}"])
    screen.table(rows)
