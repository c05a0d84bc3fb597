"""Checks on constructor arguments."""

import math
import warnings
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray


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


def matrix(name: str, value: ArrayLike, rows: int | None = None, columns: int | None = None) -> NDArray[np.float64]:
    """Return a finite matrix, with that many rows and columns where they are given."""
    found = np.atleast_2d(np.array(value, dtype=float))
    if found.shape != (rows or len(found), columns or found.shape[1]) or not np.isfinite(found).all():
        raise ValueError(f"{name} must be a finite {rows or 'n'}×{columns or 'm'} matrix, not of shape {found.shape}.")
    return found


def one_each(
    name: str, value: ArrayLike, count: int, least: float = -math.inf, infinite: bool = False
) -> NDArray[np.float64]:
    """Return `count` numbers, from one for all or one for each."""
    try:
        values = np.broadcast_to(np.array(value, dtype=float), count).copy()
    except (TypeError, ValueError):
        values = np.array([math.nan])
    if not ((values >= least) & (np.isfinite(values) | infinite)).all():
        bound = "" if least == -math.inf else f" of at least {least:g}"
        raise ValueError(f"{name} must be a number{bound}, or a list of {count}, not {value!r}.")
    return values


def warn_of_rendering(render_mode: str | None) -> None:
    """Warn of a `render_mode`. Scripts pass one to every environment, and these have nothing to draw."""
    if render_mode is not None:
        warnings.warn(f"This environment draws nothing, so render_mode={render_mode!r} has no effect.", stacklevel=3)
