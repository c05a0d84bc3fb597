"""The `sa-control` command: signals, exit codes and the last word on errors."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Sequence
from typing import Any

from sa_control.app.cli.arguments import parse
from sa_control.app.cli.console import spell_out_missing_characters
from sa_control.core.common.errors import EpisodeError, UsageError, printable

# Ctrl-C, kill, and on Windows Ctrl-Break
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]


def _interrupt(*_: Any) -> None:
    # A second signal must not cut the saving short; a third ends the process.
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda number, _: signal.signal(number, signal.SIG_DFL))
    raise KeyboardInterrupt


def _fail(message: str, error: BaseException, code: int) -> int:
    print(printable("\n".join([message, *getattr(error, "__notes__", [])])), file=sys.stderr)
    return code


def main(words: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    handlers = {number: signal.signal(number, _interrupt) for number in _STOP_SIGNALS}
    try:
        spell_out_missing_characters()
        arguments = parse(sys.argv[1:] if words is None else words)
        from sa_control.app.cli import commands
        from sa_control.app.display import terminal

        with terminal.opened(arguments.pop("quiet", False), arguments.pop("json", False)) as screen:
            getattr(commands, arguments.pop("command"))(screen, **arguments)
        return 0
    except UsageError as error:
        return _fail(f"Error: {error}", error, 2)
    except EpisodeError as error:
        return _fail(f"Error: {error}", error, 1)
    except KeyboardInterrupt as error:
        return _fail("Interrupted.", error, 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return 1
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
