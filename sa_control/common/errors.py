"""The errors users meet, and the wording they share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class UsageError(ValueError):
    """A mistake in a setting, an argument or a file. The message names the cause and the remedy."""


class EpisodeError(RuntimeError):
    """An episode failed. The message names its seed and holds the environment's own traceback."""


def unknown(kind: str, name: object, known: Iterable[str]) -> UsageError:
    names = list(known)
    by_lower_case = {each.lower(): each for each in names}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    advice = f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""
    if not close or len(names) <= 30:
        advice += f" Choose from: {', '.join(names)}."
    return UsageError(f"Unknown {kind} {name!r}.{advice}")


def missing_extra(purpose: str, extra: str) -> UsageError:
    return UsageError(
        f"{purpose} needs the `{extra}` extra, sa-control[{extra}]. In the checkout, run: pip install '.[{extra}]'"
    )
