"""Limits on the numbers that an environment reports in `info`."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from sa_control.common.errors import UsageError

_FORM = re.compile(
    r"\s*(?P<name>[^<>=≤≥]*[^<>=≤≥\s])\s*(?P<relation><=?|>=?|≤|≥)\s*(?P<limit>[^\s%]+)\s*(?P<percent>%?)\s*"
)


class Spec(NamedTuple):
    """name <= limit, or name >= limit, at every step that reports the name."""

    text: str
    name: str
    sign: float  # 1 for an upper limit, −1 for a lower one
    limit: float
    strict: bool

    @classmethod
    def parse(cls, text: str) -> Spec:
        """The text is matched against one pattern, and never evaluated."""
        match = _FORM.fullmatch(text)
        try:
            limit = float(match["limit"]) / (100 if match["percent"] else 1) if match else math.nan
        except ValueError:
            limit = math.nan
        if match is None or not math.isfinite(limit):
            raise UsageError(
                f"Cannot read the spec {text!r}. Write a key of info, <= or >=, and a number with a decimal point, "
                'as in "overshoot <= 0.05". A range takes two specs.'
            )
        sign = 1.0 if match["relation"][0] in "<≤" else -1.0
        return cls(text.strip(), match["name"], sign, limit, strict=match["relation"] in ("<", ">"))

    def value(self, violations: float) -> float:
        """The reported number, from how far it lies beyond the limit."""
        return self.threshold + self.sign * violations

    @property
    def threshold(self) -> float:
        """The last value that is allowed."""
        return math.nextafter(self.limit, -self.sign * math.inf) if self.strict else self.limit
