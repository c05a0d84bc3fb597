"""Checks on constructor arguments."""

import math
from numbers import Real


def require_non_negative(**values: float) -> None:
    """Raise ValueError, naming the first argument that is not."""
    for name, value in values.items():
        if not isinstance(value, Real) or not 0 <= value < math.inf:
            raise ValueError(f"{name} must be zero or a positive number, not {value!r}.")


def require_positive(**values: float) -> None:
    """Raise ValueError, naming the first argument that is not."""
    for name, value in values.items():
        if not isinstance(value, Real) or not 0 < value < math.inf:
            raise ValueError(f"{name} must be a positive number, not {value!r}.")
