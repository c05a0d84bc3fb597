"""A user's text in a figure."""

from __future__ import annotations


def literal(text: str) -> str:
    """Return a user's text as matplotlib will show it."""
    return text.replace("$", r"\$")  # or matplotlib would read it as mathematics
