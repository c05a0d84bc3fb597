"""Dataclass fields that parse and check themselves, whether they come from Python, a flag or a file."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any, Self

from sa_control.core.common.errors import UsageError, unknown

Parser = Callable[[Any], Any]
_LARGEST_INTEGER = 2**63 - 1  # what TOML and numpy can hold
_LONGEST_ECHO = 80  # characters of a wrong value, so that its message stays one line
_ELSEWHERE = {  # what SciPy and Stable-Baselines3 call some of our settings
    "maxfev": "budget",
    "maxfun": "budget",
    "total_timesteps": "max_steps",
    "n_envs": "vector",
    "n_eval_episodes": "score_episodes",
    "learning_rate": "step_size",
    "delta_std": "probe_size",
    "n_delta": "directions_per_update",
    "n_top": "top_directions",
    "progress_bar": "progress",
    "verbose": "progress",
    "tensorboard_log": "tensorboard",
}


class Expected(Exception):
    """A parser raises this, with what it wanted."""


def setting(parse: Parser, group: str, about: str, default: Any = None, metavar: str = "X") -> Any:
    """Return a dataclass field with its parser, its place in `--help`, and its line there."""
    metadata = {"parse": parse, "group": group, "about": about, "metavar": metavar}
    return dataclasses.field(default=default, metadata=metadata)


def parsed(name: str, value: Any, parse: Parser) -> Any:
    """Return `parse(value)`, or a UsageError that names the setting and what it wants."""
    try:
        return parse(value)
    except Expected as wanted:
        raise UsageError(f"{name} must be {wanted}, not {repr(value)[:_LONGEST_ECHO]}.") from None


def label(name: str) -> str:
    """Return a setting as both a keyword and a flag."""
    return f"{name} (--{name.replace('_', '-')})"


def plain_key(key: str) -> str:
    """Return a key as it is spelt in Python."""
    return key.strip().lower().replace("-", "_")


@dataclasses.dataclass(frozen=True)
class Checked:
    """A dataclass of `setting` fields, all parsed when it is made. None stands for the default."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            value = field.default if value is None else parsed(label(field.name), value, field.metadata["parse"])
            object.__setattr__(self, field.name, value)

    @classmethod
    def names(cls) -> list[str]:
        """Return the fields, in order."""
        return [field.name for field in dataclasses.fields(cls)]

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """Make the settings from a mapping. A name that is not a field is refused, with a suggestion."""
        for name in values.keys() - cls.names():
            if name in _ELSEWHERE:
                raise UsageError(f"Unknown setting {name!r}. Here it is called {_ELSEWHERE[name]}.")
            raise unknown("setting", name, cls.names(), listed_in="docs/reference.md")
        return cls(**values)

    def given(self) -> dict[str, Any]:
        """Return the fields that hold a value."""
        return {name: getattr(self, name) for name in self.names() if getattr(self, name) is not None}


def _decimal(value: Any) -> Decimal:
    """Return the exact number, or NaN for anything else. Text may be written 1e6, 1_000_000 or 500k."""
    words = str(value.item() if hasattr(value, "detach") and not value.ndim else value).strip().lower()
    factor = {"k": 10**3, "m": 10**6}.get(words[-1:], 1)
    try:
        return Decimal(words[:-1]) * factor if factor > 1 else Decimal(words)
    except ArithmeticError:
        return Decimal("nan")


def real(wanted: str, accept: Callable[[float], bool]) -> Parser:
    """Return a parser of the numbers that `accept` likes."""

    def parse(value: Any) -> float:
        exact = _decimal(value)
        if exact.is_nan() or not accept(float(exact)):
            raise Expected(wanted)
        return float(exact)

    return parse


def integer(lowest: int, highest: int = _LARGEST_INTEGER) -> Parser:
    """Return a parser of whole numbers in a range."""

    def parse(value: Any) -> int:
        exact = _decimal(value)
        if not exact.is_finite() or not lowest <= exact <= highest or exact != int(exact):
            top = f" to {highest:,}" if highest < _LARGEST_INTEGER or (exact.is_finite() and exact > highest) else " up"
            raise Expected(f"a whole number from {lowest}{top}")
        return int(exact)

    return parse


count = integer(1)
finite = real("a finite number", math.isfinite)
positive = real("a positive number", lambda value: 0 < value < math.inf)
non_negative = real("zero or a positive number", lambda value: 0 <= value < math.inf)
exponent = real("a number from 0 to 1", lambda value: 0 <= value <= 1)
fraction = real("a number above 0 and at most 1", lambda value: 0 < value <= 1)


def switch(value: Any) -> bool:
    """Parse true or false."""
    word = str(value).strip().lower()
    if word not in ("true", "false"):
        raise Expected("true or false")
    return word == "true"


def choice(*words: str, otherwise: Parser | None = None) -> Parser:
    """Return a parser of some words, and of whatever `otherwise` takes."""

    def parse(value: Any) -> Any:
        if isinstance(value, str) and value.strip().lower() in words:
            return value.strip().lower()
        wanted = " or ".join(map(repr, words))
        if otherwise is None:
            raise Expected(wanted)
        try:
            return otherwise(value)
        except Expected as other:
            raise Expected(f"{wanted} or {other}") from None

    return parse


def text(value: Any) -> str:
    """Parse a name or a path."""
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise Expected("some text")
    return value


def texts(value: Any) -> list[str]:
    """Parse one text or a list of them."""
    value = value.tolist() if hasattr(value, "tolist") else value  # an array
    listed = [value] if isinstance(value, str) else value
    if not isinstance(listed, Sequence) or not all(isinstance(each, str) for each in listed):
        raise Expected("a list of texts")
    return list(listed)


def from_json(value: Any, wanted: str) -> Any:
    """Return the value itself, or what it holds if it is text."""
    try:
        return json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError) as error:
        raise Expected(f"{wanted} ({error})") from None


def keywords(value: Any) -> dict[str, Any]:
    """Parse a mapping with names as keys."""
    wanted = 'a mapping; as text, a JSON object such as {"name": 1}'
    value = from_json(value, wanted)
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise Expected(wanted)
    return {key: _with_plain_lists(each) for key, each in value.items()}


def _with_plain_lists(value: Any) -> Any:
    """Return Hydra's list as one that a file can hold. Its mappings stay, since their reader may use attributes."""
    if type(value).__name__ not in ("ListConfig", "UserList"):
        return value
    return [_with_plain_lists(each) for each in value]


def numbers(value: Any) -> Any:
    """Parse a number or nested lists of numbers, which compare and store as they are."""
    from sa_control.core.common.arrays import finite_array

    wanted = "a finite number or a matrix of them"
    try:
        return finite_array("", from_json(value, wanted)).tolist()
    except UsageError:
        raise Expected(wanted) from None
