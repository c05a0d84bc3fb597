"""What a caller asked for: keywords over a config file, with live objects set apart from what can be stored."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from sa_control.common.errors import UsageError
from sa_control.common.fields import parsed, text
from sa_control.common.files import PathLike
from sa_control.tuning.config import read_config


class Request(NamedTuple):
    given: dict[str, Any]
    objects: dict[str, Any]  # env, policy and init, where they are not names
    folder: Path | None
    resumes: bool

    @classmethod
    def of(cls, keywords: Mapping[str, Any], config: PathLike | None, resume: PathLike | None) -> Request:
        given = {} if config is None else read_config(parsed("config", config, text))
        given |= {name: value for name, value in keywords.items() if value is not None}
        live = [name for name in ("env", "policy", "init") if not isinstance(given.get(name, ""), str | os.PathLike)]
        objects = {name: given.pop(name) for name in live}
        folder = Path(parsed("out", given.pop("out"), text)) if "out" in given else None
        if resume is not None:
            out, folder = folder, Path(parsed("resume", resume, text))
            if out is not None and out.resolve() != folder.resolve():
                raise UsageError("What is resumed stays in its folder. Drop out (--out), or copy the folder first.")
        return cls(given, objects, folder, resume is not None)
