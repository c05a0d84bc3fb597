"""A run's progress, in words."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator

from sa_control.app.analysis import wording
from sa_control.app.display.terminal import Screen
from sa_control.core.tuning import remarks
from sa_control.core.tuning.part import Detail, RunningTotal
from sa_control.core.tuning.run import Run


class ProgressDisplay:
    """Follows one run on one screen."""

    def __init__(self, screen: Screen, run: Run) -> None:
        self._screen = screen
        self._run = run
        self._began = time.monotonic()
        self._first_steps = run.budget.state.steps
        self._told: set[str] = set()

    def tell_notes(self, has_ended: bool = False) -> None:
        """Print those that are new, but for the bookkeeping."""
        hidden = Detail if has_ended else Detail | RunningTotal
        for note in remarks.notes(self._run):
            if note not in self._told and not isinstance(note, hidden):
                self._told.add(note)
                self._screen.note(note)

    def done(self) -> float:
        """Return the share of the budget that is used."""
        run = self._run
        used = self._run.budget.state
        limits = self._run.task.limits
        return max(used.steps / limits.steps, used.episodes / limits.episodes, run.seconds / limits.seconds)

    def state(self) -> tuple[float, str]:
        """Return the share of the budget that is used, and a line about the latest update."""
        run = self._run
        row = self._run.history.last()
        steps = self._run.budget.state.steps
        rate = (steps - self._first_steps) / (time.monotonic() - self._began or 1.0)
        words = f"return {wording.number(row['median_return'])}"
        words += "" if row["whole"] else f" in the first {row['episode_length']:,.0f} steps"
        if run.history.checks:
            words += f" (policy {wording.number(run.history.checks[-1][1])})"
        words += f"  update {row['update']:,.0f}  {steps:,} steps  {rate:,.0f} steps/s"
        words += "".join(f"  {each}" for part in run.parts for each in part.status())
        if run.task.nmse:
            words += f"\nNMSE {run.task.nmse(run.policy().theta):.3e}"
        elif names := run.history.labels[: remarks.MOST_NAMES]:
            values = list(row.values())[-len(run.history.labels) :]
            words += "\n" + "  ".join(f"{name} {value:.4g}" for name, value in zip(names, values, strict=False))
        return self.done(), words


@contextlib.contextmanager
def shown(run: Run) -> Iterator[Callable[[], None]]:
    """Show a run's progress on standard error. Call what it gives after each update."""
    screen = Screen(quiet=False, as_json=False)
    display = ProgressDisplay(screen, run)
    with screen.progress(display.done(), is_live=not run.task.settings.rig) as show:
        yield lambda: show(display.state)


@contextlib.contextmanager
def runs_shown(screen: Screen | None = None) -> Iterator[Callable[[int, int], None]]:
    """Show how many of a comparison's runs are done. Call what it gives with that and their total."""
    with (screen or Screen(quiet=False, as_json=False)).progress() as show:
        yield lambda done, total: show(lambda: (done / total, f"{done} of {total} runs"))
