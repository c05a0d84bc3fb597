"""Importing optional libraries and the user's own modules."""

from __future__ import annotations

import importlib
import os
import sys
from typing import Any

from sa_control.common.errors import UsageError, missing_extra


def import_extra(module: str, purpose: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(purpose, extra) from error


def import_user_module(name: str) -> Any:
    """Import from the usual places or the current folder, which an installed command does not search."""
    if not all(part.isidentifier() for part in name.split(".")):
        raise UsageError(f"{name!r} is not a module name. Write it as in an import statement, without a path or .py.")
    folder = os.getcwd()
    sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise UsageError(f"Cannot import {name!r}: {error}. Install it, or run from the folder it is in.") from error
    finally:
        sys.path.remove(folder)
