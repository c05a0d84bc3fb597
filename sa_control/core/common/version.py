"""The release's number."""

from __future__ import annotations

__version__ = "0.4.0"
