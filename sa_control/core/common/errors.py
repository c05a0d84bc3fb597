"""The errors users meet, and the wording they share."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable

_LONGEST_LIST = 30  # names; beside a suggestion, a longer list would only be noise
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")  # the last ones reorder text


class UsageError(ValueError):
    """A mistake in a setting, an argument or a file. The message names the cause and the remedy."""


class SearchError(UsageError):
    """The user's own search has raised an error."""


class EpisodeError(RuntimeError):
    """An episode failed. The message names its seed and holds the environment's own traceback."""

    skippable = False  # whether on_error="worst" would let the run go on


class TuningWarning(UserWarning):
    """The run goes on, but something about it deserves a look. Filter it as you would any warning."""


def nearest(name: object, known: Iterable[str]) -> str | None:
    """Return the known name that the user most probably meant, if any is close."""
    by_lower_case = {each.lower(): each for each in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    return by_lower_case[close[0]] if close else None


def unknown(kind: str, name: object, known: Iterable[str], listed_in: str | None = None) -> UsageError:
    """Return the error for a name that is not known.

    With `listed_in`, it says where the names are and does not list them.
    """
    names = list(known)
    close = nearest(name, names)
    advice = f" Did you mean {close!r}?" if close else ""
    if listed_in:
        advice += f" {listed_in} lists them all."
    elif not close or len(names) <= _LONGEST_LIST:
        advice += f" Choose from: {', '.join(names)}."
    return UsageError(f"Unknown {kind} {name!r}.{advice}")


def missing_extra(purpose: str, extra: str) -> UsageError:
    """Return the error for an optional library that is not installed."""
    return UsageError(
        f"{purpose} needs the `{extra}` extra, sa-control[{extra}]. In the checkout, run: pip install '.[{extra}]'"
    )


def printable(text: str) -> str:
    """Return text that is safe to print. Control characters are spelt out, except for line ends and tabs."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def counted(number: float, noun: str) -> str:
    """Write a count with its noun, as in "1 episode" and "2,000 episodes"."""
    return f"{number:,.10g} {noun}" if number == 1 else f"{number:,.10g} {noun}s"
