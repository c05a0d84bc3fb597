"""Code that a file names. A folder that somebody sent is data, so code in it runs only if the user names it."""

from __future__ import annotations

import importlib.machinery
import os
import sys
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from sa_control.core.common.errors import TuningWarning, UsageError
from sa_control.core.common.fields import label
from sa_control.core.common.withholding import named_values
from sa_control.core.policies.names import names_module
from sa_control.core.storage.layout import CELLS, CHECKPOINT, COMPARISON, RESULT

_DATA = ".csv", ".tsv", ".txt", ".json", ".toml", ".yaml", ".yml", ".xml", ".log"  # endings of files that hold no code
_CODE = tuple(importlib.machinery.all_suffixes())


def is_runs_folder(folder: Path) -> bool:
    """Return whether a run or a comparison has written it."""
    return any((folder / name).exists() for name in (CHECKPOINT, COMPARISON, RESULT))


def announce_imports(file: Path, values: Mapping[str, Any]) -> None:
    """Name each module that a file's settings are about to import."""
    for _, module in _modules(values):
        if module not in sys.modules:
            warnings.warn(f"{file} names the module {module!r}, which is now imported.", TuningWarning, stacklevel=2)


def vet_code(file: Path, values: Mapping[str, Any]) -> None:
    """Refuse code that a stored run names inside its own folder. Warn of any other code before it runs."""
    folder = file.parent.resolve()
    folder = next(
        (each.parent for each in folder.parents if each.name == CELLS and is_runs_folder(each.parent)), folder
    )
    is_sent = is_runs_folder(folder) or not Path.cwd().is_relative_to(folder)  # else it is where the user works
    for name, module in _modules(values):
        if is_sent and _may_import_from(folder, module):
            raise UsageError(
                f"{file} names the module {module!r}, which would run code that lies in its folder. If you trust "
                f"that, name it yourself: --{name} {values[name]}"
            )
    for setting, argument, path in _files(values):
        if is_sent and path.parent.resolve().is_relative_to(folder) and _may_be_code(path):
            raise UsageError(
                f"{file} names {path}, which lies in its folder and may be code. If you trust it, give {argument} "
                f"yourself, in {label(setting)}."
            )
        if path.suffix.lower() == ".fmu":
            warnings.warn(f"{file} names {path}, which is native code and is now loaded.", TuningWarning, stacklevel=2)
    announce_imports(file, values)


def _modules(values: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield each setting that names a module, with that module."""
    for name in ("env", "algo", "policy"):
        value = values.get(name)
        if isinstance(value, str) and ":" in value and (name != "policy" or names_module(value)):
            yield name, value.strip().rpartition(":")[0]


def _files(values: Mapping[str, Any]) -> Iterator[tuple[str, str, Path]]:
    """Yield the setting, the argument and the path of each file or folder that is passed to the environment."""
    for setting in ("env_kwargs", "variants", "reset_options"):
        for argument, value in named_values(setting, values.get(setting)):
            if isinstance(value, str | Path) and os.path.exists(value):
                yield setting, argument, Path(os.path.abspath(value))


def _may_be_code(path: Path) -> bool:
    """Return whether it is an FMU, zipped or not and under whatever name, or another file that is not plainly data."""
    if path.is_dir():
        return (path / "modelDescription.xml").exists()
    return path.suffix.lower() not in _DATA or zipfile.is_zipfile(path)


def _may_import_from(folder: Path, module: str) -> bool:
    """Return whether importing the module could run a file of the folder that the user has not run already."""
    loaded = getattr(sys.modules.get(module), "__file__", None)
    if loaded and Path(loaded).resolve().is_relative_to(folder):
        return False
    here = Path.cwd()
    if here.is_relative_to(folder):  # any of its files could then take the place of a library
        return any(path.name.endswith(_CODE) for path in here.rglob("*"))
    parts = module.split(".")
    places = [Path(base, *parts[:depth]) for base in (str(here), *sys.path) for depth in range(1, len(parts) + 1)]
    files = [f"{stem}{ending}" for place in places for stem in (place, place / "__init__") for ending in _CODE]
    return any(os.path.exists(file) and Path(file).parent.resolve().is_relative_to(folder) for file in files)
