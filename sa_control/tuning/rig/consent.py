"""What a person is shown before new gains are played."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sa_control.margins.margins import Margins


class Proposal(dict[str, Any]):
    """The gains by name, with what the model predicts of them. For the start it predicts nothing.

    Attributes:
        episode: its number, from 1.
        predicted_return: over the variants, or None.
        peaks: the worst value that is predicted for each interlock and spec, by its text.
        margins: the loop's in the model, or None.
    """

    episode: int
    predicted_return: float | None
    peaks: dict[str, float]
    margins: Margins | None


Approve = Callable[[Proposal], Any]
