"""Limits on the numbers that an environment reports in `info`."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import UsageError
from sa_control.core.policies.flat import as_numpy
from sa_control.core.rollout.contract import ContractError

_FORM = re.compile(
    r"\s*(?P<name>[^<>=≤≥]*[^<>=≤≥\s])\s*(?P<relation><=?|>=?|≤|≥)\s*(?P<limit>[^\s%]+)\s*(?P<percent>%?)\s*"
)


class Spec(NamedTuple):
    """A spec demands name <= limit, or name >= limit, at every step that reports the name."""

    text: str
    name: str
    sign: float  # 1 for an upper limit, −1 for a lower one
    limit: float
    strict: bool
    is_interlock: bool = False  # the episode ends at the step that breaks it

    @classmethod
    def parse(cls, text: str) -> Spec:
        """Read a spec. The text is matched against one pattern, and never evaluated."""
        match = _FORM.fullmatch(text)
        try:
            divisor = 100 if match and match["percent"] else 1
            limit = float(match["limit"]) / divisor if match else math.nan
        except ValueError:
            limit = math.nan
        if match is None or not math.isfinite(limit):
            raise UsageError(
                f"Cannot read the spec {text!r}. Write a key of info, <= or >=, and a number with a decimal point, "
                'as in "overshoot <= 0.05". A range takes two specs.'
            )
        sign = 1.0 if match["relation"][0] in "<≤" else -1.0
        return cls(text.strip(), match["name"], sign, limit, strict=match["relation"] in ("<", ">"))

    def violations(self, reported: Any) -> Array:
        """Return how far each reported number lies beyond the limit. NaN keeps no limit, so it is infinitely far."""
        try:
            beyond = self.sign * (as_numpy(reported).astype(float) - self.threshold)
        except (TypeError, ValueError):
            raise ContractError(f"info[{self.name!r}] is {reported!r}, but a spec needs numbers.") from None
        return np.where(np.isnan(beyond), np.inf, beyond)

    def value(self, violation: Any) -> Any:
        """Return the reported number, from how far it lies beyond the limit."""
        return self.threshold + self.sign * violation

    @property
    def threshold(self) -> float:
        """Return the last value that is allowed."""
        return math.nextafter(self.limit, -self.sign * math.inf) if self.strict else self.limit
