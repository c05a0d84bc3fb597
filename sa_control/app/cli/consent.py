"""Asking the person at the terminal before a rig plays new gains."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from sa_control.app.analysis import wording
from sa_control.core.common.errors import UsageError, printable
from sa_control.core.storage.run_folder import read_checkpoint

if TYPE_CHECKING:
    from sa_control.control.rig.consent import Proposal


def has_asked(folder: str) -> bool:
    """Return whether the run in this folder has asked for consent."""
    return bool(read_checkpoint(folder).run.get("rig", {}).get("was_approved"))


def require_terminal() -> None:
    """Refuse to go on if nobody can be asked."""
    if sys.stdin is None or not sys.stdin.isatty():
        raise UsageError(
            "--ask needs a terminal, where a person can answer, and a run that has asked does so again. Run it in one, "
            "give approve in Python, or give --no-ask."
        )


def ask(proposal: Proposal) -> bool:
    """Show the gains with what is predicted of them, and return whether the answer is yes."""
    rows = [["Gains", "  ".join(f"{name} {wording.number(value)}" for name, value in proposal.items())]]
    if proposal.predicted_return is None:
        rows.append(["Predicted", "nothing, since no episode has been completed yet"])
    else:
        rows.append(["Return", f"{wording.number(proposal.predicted_return)}, predicted"])
        rows += [["Peak", f"{wording.number(value)} predicted, for {text}"] for text, value in proposal.peaks.items()]
        rows += wording.verdict({"margins": proposal.margins and proposal.margins.plain()})
    lines = "".join(f"  {name:<11}{words}\n" for name, words in rows)
    print(
        printable(f"\nEpisode {proposal.episode}\n{lines}Play these gains on the device? [y/N] "),
        end="",
        file=sys.stderr,
        flush=True,
    )
    return sys.stdin.readline().strip().lower() in ("y", "yes")
