"""Results on standard output, progress on standard error. No text is ever read as markup."""

from __future__ import annotations

import contextlib
import json
import math
import os
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from sa_control.core.common.errors import printable
from sa_control.core.common.files import strict_json

_SECONDS_BETWEEN_LINES = 5.0  # of progress, where they go to a log and pile up
_SECONDS_BETWEEN_FRAMES = 0.1  # of a live bar; drawing more often would slow the run
_PIPED_WIDTH = 160  # characters; wide, so that a table in a file is not wrapped
_NOTEBOOK_WIDTH = 120  # characters to which a line is padded, so that it covers the one before
_BAR_WIDTH = 30  # characters, which leaves room for the words beside it


def _duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


class Screen:
    """What a command shows, unless --quiet or --json holds it back."""

    def __init__(self, quiet: bool, as_json: bool) -> None:
        plain: dict[str, Any] = {"markup": False, "highlight": False, "emoji": False}
        self._results = Console(quiet=quiet or as_json, **plain, width=None if sys.stdout.isatty() else _PIPED_WIDTH)
        self._is_notebook = self._results.is_jupyter and not quiet
        self._status = Console(stderr=True, quiet=quiet, force_jupyter=False, **plain)
        self.answer: Any = None  # what --json prints

    def line(self, text: str) -> None:
        """Print a line of the result."""
        self._results.print(printable(text), soft_wrap=True)

    def note(self, text: str) -> None:
        """Print a remark on standard error."""
        self._status.print(printable(text), style="dim", soft_wrap=True)

    def facts(self, rows: Sequence[Sequence[str]]) -> None:
        """Print names and values in two columns."""
        rows = [[printable(cell) for cell in row] for row in rows]
        width = max(len(name) for name, _ in rows) + 2
        for name, value in rows:  # no table, whose wrapping would break a path or a command to be copied
            text = Text.assemble((name.ljust(width), "bold"), value.replace("\n", "\n" + " " * width))
            self._results.print(text, soft_wrap=True)

    def table(self, rows: Sequence[Sequence[str]]) -> None:
        """Print rows, of which the first is the header."""
        rows = [[printable(cell) for cell in row] for row in rows]
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for heading in rows[0]:
            table.add_column(Text(heading), overflow="fold")
        for row in rows[1:]:
            table.add_row(*map(Text, row))
        self._results.print(table)

    @contextlib.contextmanager
    def progress(
        self, start: float = 0.0, is_live: bool = True
    ) -> Iterator[Callable[[Callable[[], tuple[float, str]]], None]]:
        """Call what it gives with a function that says (share done, words); it is asked only when there is news.

        Unless it `is_live` it prints plain lines, between which a question can be put.
        """
        began = time.monotonic()
        shown = -math.inf
        latest = None
        redraws = is_live and self._is_notebook  # which has no terminal, but goes back at a carriage return
        live = Live(Text("Starting…"), console=self._status, transient=True, auto_refresh=False)

        def update(state: Callable[[], tuple[float, str]]) -> None:
            nonlocal shown, latest
            now = time.monotonic()
            latest = state
            is_redrawn = live.is_started or redraws
            if now - shown < (_SECONDS_BETWEEN_FRAMES if is_redrawn else _SECONDS_BETWEEN_LINES * is_live):
                return
            shown = now
            done, words = state()
            words = printable(words)
            left = f"up to {_duration((now - began) * max(0, 1 - done) / (done - start))} left" if done > start else ""
            if not live.is_started:
                line = f"{min(1, done):4.0%}  {words}  {left}".replace("\n", "  ")
                if redraws:
                    print(f"\r{line:{_NOTEBOOK_WIDTH}}", end="", file=sys.stderr, flush=True)
                else:
                    self._status.print(line, soft_wrap=True)
                return
            bar = Table.grid(padding=(0, 2))
            bar.add_row(ProgressBar(1.0, done, width=_BAR_WIDTH), Text(f"{min(1, done):.0%}"), Text(left))
            layout = Table.grid()
            layout.add_row(bar)
            layout.add_row(Text(words))
            live.update(layout, refresh=True)

        has_terminal = self._status.is_terminal and not (self._status.quiet or redraws)
        with live if is_live and has_terminal else contextlib.nullcontext():
            yield update
        if redraws and latest:  # its line stays, so it must be the last one
            shown = -math.inf
            update(latest)
            print(file=sys.stderr)


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Redirect standard output, of compiled code and child processes too, since their chatter would spoil the JSON."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)


def _show_warning(message: object, *_: object, **__: object) -> None:
    uncoloured = re.sub(r"\x1b\[[\d;]*m", "", str(message))  # Gymnasium colours its own
    print(printable(f"Warning: {uncoloured}"), file=sys.stderr)


@contextlib.contextmanager
def opened(quiet: bool, as_json: bool) -> Iterator[Screen]:
    """Open a screen for one command. With `as_json`, only its answer reaches standard output."""
    screen = Screen(quiet, as_json)
    with warnings.catch_warnings(), _stdout_to_stderr() if as_json else contextlib.nullcontext():
        warnings.showwarning = _show_warning
        yield screen
    if as_json:
        print(json.dumps(strict_json(screen.answer), allow_nan=False), flush=True)
