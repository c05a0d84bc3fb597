"""Telling our files from the user's, so that nothing of theirs is ever replaced.

What we write for people to open ends in a seal, which is a checksum in a comment. A file whose seal is missing or
broken holds somebody's work, and is copied before another takes its name.
"""

from __future__ import annotations

import hashlib
import itertools
import re
import warnings
from pathlib import Path

from sa_control.core.common.errors import TuningWarning, UsageError
from sa_control.core.common.files import PathLike, write_atomically, writing

_WORDS = b"Written by sa-control, checksum "
_CHECKSUM_DIGITS = 16  # hexadecimal; it must notice an edit, and need not resist a forger
_LENGTH = len(_WORDS) + _CHECKSUM_DIGITS
_HASH_COMMENT = (b"# ", b"\n")
_C_COMMENT = (b"/* ", b" */\n")
_XML_COMMENT = (b"\n<!-- ", b" -->\n")
# What goes before and after the seal, by the file's ending.
_FRAMES = {
    ".py": _HASH_COMMENT,
    ".toml": _HASH_COMMENT,
    ".c": _C_COMMENT,
    ".h": _C_COMMENT,
    ".html": _XML_COMMENT,
    ".md": _XML_COMMENT,
    ".tex": (b"% ", b"\n"),
    ".svg": _XML_COMMENT,
    ".pdf": (b"% ", b"\n"),
    ".png": (b"", b""),  # whose readers stop at the picture's own end
    ".gif": (b"", b""),
    ".mp4": ((8 + _LENGTH).to_bytes(4, "big") + b"free", b""),  # a box that players skip
    ".onnx": (b"\x32" + bytes([_LENGTH]), b""),  # the model's doc_string, in protobuf
}
_FORMAT_HEAD = 4096  # bytes, within which each of our formats says what it is


def write_sealed(path: PathLike, content: str | bytes) -> None:
    """Write a file with a seal, after keeping a copy of one that is not ours or has been edited."""
    path = Path(path)
    data = content.encode() if isinstance(content, str) else content
    earlier = content_of(path)
    length = len(_seal(path, b""))
    if earlier and earlier != data and earlier[-length:] != _seal(path, earlier[:-length]):
        keep_copy(path)
    write_atomically(path, data + _seal(path, data))


def _seal(path: Path, data: bytes) -> bytes:
    before, after = _FRAMES[path.suffix.lower()]
    return before + _WORDS + hashlib.sha256(data).hexdigest()[:_CHECKSUM_DIGITS].encode() + after


def content_of(path: Path, most: int = -1) -> bytes:
    """Return the bytes of a file that is about to be replaced, or empty bytes if there is no such file."""
    with writing(path):
        if not path.is_file():
            return b""
        with open(path, "rb") as file:
            return file.read(most)


def keep_copy(path: Path) -> None:
    """Copy a file to the first free name such as job.1.toml, and say so."""
    names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in itertools.count(1))
    copy = next(name for name in names if not name.exists())
    write_atomically(copy, content_of(path))
    message = f"{path.name} may hold work of yours, so it is kept as {copy} before it is written anew."
    warnings.warn(message, TuningWarning, stacklevel=3)


def refuse_foreign(path: PathLike, mark: str, what: str) -> None:
    """Refuse to write over a file unless it is empty, or its beginning matches the pattern `mark`."""
    head = content_of(Path(path), _FORMAT_HEAD).replace(b"\0", b"")  # as UTF-16 has between its letters
    if head and not re.search(mark.encode(), head, re.IGNORECASE):
        raise UsageError(f"{path} exists and is not {what}, so it is not replaced. Choose another name, or delete it.")


def refuse_other_document(path: PathLike, kind: str) -> None:
    """Refuse to write one of our JSON files over anything but another of its kind."""
    refuse_foreign(path, rf'"format"\s*:\s*"sa-control {kind}"', f"an sa-control {kind} file")
