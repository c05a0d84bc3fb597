"""A record in a file of its own, with a format version and a checksum."""

from __future__ import annotations

import hashlib
import json
from typing import Any

from sa_control.core.common.errors import UsageError
from sa_control.core.common.files import PathLike, read_document, write_document
from sa_control.core.storage.layout import VERSIONS
from sa_control.core.storage.migrations import migrate
from sa_control.core.storage.records import Record, decode, encode


def write_record(path: PathLike, kind: str, record: Any) -> None:
    """Store `record` as a file of a `kind` that `layout.VERSIONS` lists."""
    stored = encode(record)
    write_document(path, kind, VERSIONS[kind], {"sha256": _digest(stored), "state": stored})


def read_record(path: PathLike, kind: str, record_type: type[Record]) -> Record:
    """Return the record in a file from this release or an earlier one. Call it inside `reading`."""
    document = read_document(path, kind, VERSIONS[kind])
    if document["sha256"] != _digest(document["state"]):
        raise UsageError("damaged or edited (its checksum does not match). Restore it from a copy.")
    return decode(record_type, migrate(kind, document["format_version"], document["state"]))


def _digest(stored: Any) -> str:
    return hashlib.sha256(json.dumps(stored, sort_keys=True).encode()).hexdigest()
