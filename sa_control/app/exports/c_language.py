"""What the C exports share: numbers in either precision, and the pieces that a kind of policy puts together."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable
from string import Template
from typing import NamedTuple

import numpy as np

from sa_control.core.common.errors import UsageError
from sa_control.core.policies.codec import Levels

_CLIP = """static $real clip($real value, $real low, $real high)
{
    return fmin$f(fmax$f(value, low), high);
}
"""

_NEAREST = """/* As rint, which avr-libc lacks: a half goes to the even number. */
static $real nearest($real value)
{
    return fabs$f(round$f(value) - value) == 0.5$f ? 2 * round$f(value / 2) : round$f(value);
}
"""


class Precision(NamedTuple):
    """The type of every real number in an export."""

    real: str
    suffix: str  # of its constants and of its functions in math.h
    dtype: type[np.floating]

    def filled(self, template: str, **more: object) -> str:
        """Return a piece of C, in which $real is the type and $f the suffix."""
        return Template(template).substitute(real=self.real, f=self.suffix, **more)

    def number(self, value: float) -> str:
        """Return a constant, and refuse one that the type cannot hold."""
        if "INFINITY" in (text := self.limit(value)) and math.isfinite(value):
            raise UsageError(f"The policy holds {value:g}, which is too large for single precision. Export as double.")
        return text

    def limit(self, value: float) -> str:
        """Return a constant, which is infinite if it is beyond the type's range."""
        if abs(value) > float(np.finfo(self.dtype).max):
            return "INFINITY" if value > 0 else "-INFINITY"
        return str(self.dtype(value)) + self.suffix

    def into_space(self, levels: Levels, index: int, value: str) -> str:
        """Return the statement that sets one entry of the action."""
        value = f"clip({value}, {self.limit(levels.low[index])}, {self.limit(levels.high[index])})"
        if levels.is_integer:
            value = f"nearest({value})"
        elif levels.dtype.itemsize < np.dtype(self.dtype).itemsize:  # it was tuned with single-precision actions
            value = f"(float){value}"
        return f"action[{index}] = {value};"

    def helpers_for(self, levels: Levels) -> list[str]:
        """Return the functions that `into_space` calls."""
        return [self.filled(each) for each in ([_CLIP, _NEAREST] if levels.is_integer else [_CLIP])]


PRECISIONS = {
    "double": Precision("double", "", np.float64),
    "single": Precision("float", "f", np.float32),
}


class Code(NamedTuple):
    """What one kind of policy puts into the two files."""

    parts: list[str]  # tables and helper functions
    state: list[str]
    reset: list[str]
    act: list[str]
    defines: str = ""
    declarations: str = ""  # of further functions
    definitions: str = ""


def block(lines: Iterable[str]) -> str:
    """Return lines as the inside of braces."""
    return textwrap.indent("\n".join(lines), "    ")
