"""Keeping tokens, passwords and keys out of every file."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

WITHHELD = "<a secret, which is not stored>"
_SECRET_WORD = re.compile(
    r"(token|secrets?|passwords?|passwd|passphrase|credentials?|(api|access|private|secret|licen[cs]e|account)_?keys?)"
    r"(?![a-z])|(?<![a-z])(pwd|pass|auth|authori[sz]ation|bearer|cookie)$"
)
# Names that only look like a secret's: token_file holds none, and low_pass is a filter.
_NO_SECRET = re.compile(r"_(file|path|dir|env|var|name|type|url|uri)$|(?<![a-z])(low|high|band|all)_pass$")
_LOGIN_IN_ADDRESS = re.compile(r"://[^/@\s]*:[^/@\s]+@")


def is_secret_name(name: object) -> bool:
    """Return whether an argument's name marks it as a secret, however its words are joined."""
    words = re.sub(r"[^a-z]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name)).lower()).strip("_")
    return bool(_SECRET_WORD.search(words)) and not _NO_SECRET.search(words)


def without_secrets(value: Any, is_secret: bool = False, within: tuple[int, ...] = ()) -> Any:
    """Return arguments with `WITHHELD` for each text under a secret's name, and for an address with a password.

    `within` has the ids of the containers around the value. One that contains itself has `...` in that place, which
    keeps it out of every file.
    """
    if id(value) in within:
        return ...
    within = (*within, id(value))
    if isinstance(value, str | bytes):
        has_login = isinstance(value, str) and _LOGIN_IN_ADDRESS.search(value)
        return WITHHELD if value and (is_secret or has_login) else value
    if type(value) is dict:
        return {key: without_secrets(each, is_secret or is_secret_name(key), within) for key, each in value.items()}
    if type(value) in (list, tuple, set, frozenset):
        return type(value)(without_secrets(each, is_secret, within) for each in value)
    return value


def settings_without_secrets(settings: dict[str, Any]) -> dict[str, Any]:
    """Return settings without the secrets among their arguments. A variant's label is no argument's name."""
    variants = settings.get("variants")
    if type(variants) is not dict:
        return without_secrets(settings)
    return without_secrets(settings) | {"variants": {label: without_secrets(each) for label, each in variants.items()}}


def named_values(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield every innermost value, with the name of the argument that holds it."""
    if isinstance(value, dict):
        for key, each in value.items():
            yield from named_values(str(key), each)
    elif isinstance(value, list | tuple | set | frozenset):
        for each in value:
            yield from named_values(name, each)
    else:
        yield name, value
