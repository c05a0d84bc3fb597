"""Reading files as people save them, and writing them so that a crash leaves the old one whole."""

from __future__ import annotations

import contextlib
import io
import json
import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import plain_key
from sa_control.core.common.limits import MAX_FILE_BYTES, MAX_NESTING

PathLike = str | os.PathLike[str]
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252"
_PAUSES = 0.01, 0.03, 0.1, 0.3, 0.6, 1.0  # seconds; a longer lock is a person's, who must be told
_LONGEST_CAUSE = 200  # characters of a library's own message, which may quote a whole file


@contextlib.contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn whatever goes wrong while a file is interpreted into one line that names it."""
    try:
        yield
    except UsageError as error:
        raise type(error)(f"{path}: {error}") from None
    except OSError as error:
        raise UsageError(f"{path}: cannot be read: {error.strerror or error}.") from error
    except RecursionError:
        raise UsageError(f"{path}: nested more than {MAX_NESTING} levels deep.") from None
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, AssertionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else " ".join(str(error).split())[:_LONGEST_CAUSE]
        raise UsageError(f"{path}: damaged or cut off ({cause}). Correct it or restore it from a copy.") from error


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn a full disk or a locked file into one line that names the path."""
    try:
        yield
    except OSError as error:
        raise UsageError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose a folder you can write to; "
            "what was saved before is whole."
        ) from error


def when_free(action: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Act on a file. Windows refuses that while another program, such as a virus scanner, has it open for a moment."""
    for pause in _PAUSES:
        try:
            return action(*arguments, **keywords)
        except PermissionError as error:
            if not (sys.platform == "win32" or hasattr(error, "winerror")):
                raise
        time.sleep(pause)
    return action(*arguments, **keywords)


def encoding_of(data: bytes) -> str | None:
    """Return which of the encodings that we read some bytes are in, or None if they are no text."""
    import chardet

    return chardet.detect(data, include_encodings=_ENCODINGS)["encoding"]


def read_text(path: PathLike, limit: int = MAX_FILE_BYTES) -> str:
    """Read a text file, with any line ending."""
    with when_free(open, path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        data = b"" if size > limit else file.read(size or limit + 1)  # a pipe has no size
    if max(size, len(data)) > limit:
        raise UsageError(f"too large: the limit is {limit // 2**20} MiB.")
    if (encoding := encoding_of(data)) is None:
        raise UsageError(
            "binary data, not an sa-control file. Give the JSON or TOML file that sa-control reads. Load a "
            "Stable-Baselines3 model or a torch module yourself, and pass it to sa.fine_tune or sa.torch_controller."
        )
    return io.TextIOWrapper(io.BytesIO(data), encoding).read().lstrip("\ufeff")


def check_nesting(value: Any) -> None:
    """Raise RecursionError if lists and mappings are nested too deeply."""
    level = [value]
    for _ in range(MAX_NESTING):
        children = (each.values() if isinstance(each, dict) else each for each in level)
        level = [child for group in children for child in group if isinstance(child, dict | list)]
    if level:
        raise RecursionError


def plain_keys(mapping: Mapping[str, Any]) -> dict[str, Any]:
    """Return a mapping with our own keys in lower case and with underscores. Nested keys are the user's, and stay."""
    plain: dict[str, Any] = {}
    for key, value in mapping.items():
        if plain_key(key) in plain:
            raise UsageError(f"the key {plain_key(key)!r} is given twice. Remove one.")
        plain[plain_key(key)] = value
    return plain


def check_version(found: Any, newest: int) -> None:
    """Refuse a format version that this release cannot read."""
    if type(found) not in (int, float) or not found >= 1:
        raise UsageError(f"its format version, {found!r}, is not a version number.")
    if found > newest:
        raise UsageError(f"format version {found} is newer than this release reads ({newest}). Upgrade sa-control.")


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(mapping := dict(pairs)) < len(pairs):
        raise UsageError("a key is given twice. Remove one.")
    return mapping


def read_document(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """Read one of our JSON files. Call it inside `reading`."""
    content = json.loads(read_text(path), object_pairs_hook=_unique)
    document = plain_keys(content) if isinstance(content, dict) else {}
    if document.get("format") != f"sa-control {kind}":
        raise UsageError(f"not an sa-control {kind} file.")
    check_nesting(document)
    check_version(document["format_version"], newest)
    return document


def document_text(kind: str, version: int, body: Mapping[str, Any]) -> str:
    """Return the content of one of our JSON files, with one top-level key on each line."""
    document = {"format": f"sa-control {kind}", "format_version": version, **body}
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def write_document(path: PathLike, kind: str, version: int, body: Mapping[str, Any]) -> None:
    """Write one of our JSON files."""
    content = document_text(kind, version, body)
    if len(content) > MAX_FILE_BYTES:
        raise UsageError(
            f"Cannot write {path}: it would be larger than the {MAX_FILE_BYTES // 2**20} MiB that can be read back. "
            "Tune fewer parameters, or lower average_iterates."
        )
    write_atomically(path, content)


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace a file whole, or not at all."""
    target = Path(path)
    with writing(target):
        if target.is_dir():
            raise UsageError(f"Cannot write {target}: it is a folder. Give a file name.")
        draft = target.with_name(f".{target.name}.{os.getpid()}.draft")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            with open(draft, "wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            when_free(os.replace, draft, target)
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()


def strict_json(value: Any) -> Any:
    """Return plain lists and numbers, with null for what JSON cannot hold."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: strict_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
