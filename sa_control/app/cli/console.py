"""What differs between systems' consoles: how a command is quoted, and which characters can be shown."""

from __future__ import annotations

import codecs
import re
import shlex
import sys
import unicodedata

_HANDLER = "sa-control"
_IN_ASCII = {
    "−": "-",
    "–": "-",
    "·": "*",
    "×": "x",
    "±": "+/-",
    "°": " deg",
    "≤": "<=",
    "≥": ">=",
    "∞": "inf",
    "…": "...",
}


def typed(*words: object) -> str:
    """Return a command of ours as it must be typed in this system's shell."""
    texts = ["sa-control", *map(str, words)]
    return " ".join(map(_quoted_for_windows, texts)) if sys.platform == "win32" else shlex.join(texts)


def _quoted_for_windows(word: str) -> str:
    """cmd.exe and PowerShell both take double quotes. Backslashes before a quote would escape it."""
    if re.fullmatch(r"[\w+:./\\-]+", word):
        return word
    return '"' + re.sub(r'(\\*)("|$)', lambda found: 2 * found[1] + (found[2] and '\\"'), word) + '"'


def spell_out_missing_characters() -> None:
    """Make the output write what its encoding lacks in ASCII. On Windows, redirected output has no minus sign."""
    codecs.register_error(_HANDLER, _spelt_out)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors=_HANDLER)


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    greek = re.fullmatch(r"GREEK \w+ LETTER (\w+)", unicodedata.name(character, ""))
    return _IN_ASCII.get(character) or (greek[1].lower() if greek else ascii(character)[1:-1]), error.start + 1
