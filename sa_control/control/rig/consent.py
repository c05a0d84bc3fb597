"""What a person is shown before new gains are played."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from sa_control.control.margins.margins import Margins
from sa_control.core.common.errors import UsageError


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


def is_approved(approve: Approve, proposal: Proposal) -> bool:
    """Ask. Python takes a text such as "no" for true, so only a truth value or None is an answer."""
    answer = approve(proposal)
    if answer is None or (isinstance(answer, int | np.bool_) and answer in (True, False)):
        return bool(answer)
    raise UsageError(
        f"approve must return True or False, not {answer!r}, so these gains were not played. Compare a typed answer "
        'first, as in input() == "y".'
    )
