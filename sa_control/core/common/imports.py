"""Importing optional libraries and the user's own modules."""

from __future__ import annotations

import contextlib
import importlib
import os
import sys
from collections.abc import Iterator
from typing import Any

from sa_control.core.common.errors import UsageError, missing_extra


def _lacks(error: ImportError, module: str) -> bool:
    """Return whether `module` itself is absent, and not something that it imports."""
    return isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}.")


def import_extra(module: str, purpose: str, extra: str) -> Any:
    """Import an optional library, or raise an error that names the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        if _lacks(error, module) or sys.modules.get(module.partition(".")[0], sys) is None:
            raise missing_extra(purpose, extra) from error
        raise UsageError(f"{purpose} needs {module}, which is installed but cannot be imported: {error}") from error


@contextlib.contextmanager
def importable(folder: str | None) -> Iterator[None]:
    """Let a user's module import its neighbours. An installed command does not search the current folder."""
    if folder is None:
        yield
        return
    sys.path.insert(0, folder)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # the module may have removed it
            sys.path.remove(folder)


def import_user_module(name: str) -> Any:
    """Import from the current folder or the usual places."""
    if not all(part.isidentifier() for part in name.split(".")):
        raise UsageError(f"{name!r} is not a module name. Write it as in an import statement, without a path or .py.")
    importlib.invalidate_caches()
    try:
        with importable(os.getcwd()):
            return importlib.import_module(name)
    except ImportError as error:
        remedy = ". Install it, or run from the folder it is in." if _lacks(error, name) else ", which it imports."
        raise UsageError(f"Cannot import {name!r}: {error}{remedy}") from error
