"""Writes a run to its folder as it goes."""

from __future__ import annotations

import io
import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sa_control.core.common.errors import UsageError
from sa_control.core.common.files import read_document, reading, when_free, write_atomically, write_document, writing
from sa_control.core.common.imports import import_extra
from sa_control.core.common.own_files import content_of, keep_copy, write_sealed
from sa_control.core.policies.policy import Policy, parts_of
from sa_control.core.policies.policy_file import write_policy
from sa_control.core.settings.config import config_text, read_config
from sa_control.core.settings.settings import Settings
from sa_control.core.storage import layout
from sa_control.core.storage.history import History
from sa_control.core.storage.run_folder import Checkpoint, RunFolder

_SHORTEST_INTERVAL = 1.0  # seconds between checkpoints, so that a quick run does not wear the disk
_LONGEST_INTERVAL = 30.0  # seconds, which is the most that a crash may cost
_WORK_PER_SAVE = 100  # so that saving takes about 1% of the time


class RunWriter:
    """Writes the checkpoint, the policy, the settings, the result and TensorBoard's events."""

    def __init__(self, folder: RunFolder, settings: Settings, history: History, not_stored: Sequence[str]) -> None:
        self.folder = folder
        self._settings = settings
        self._history = history
        self._not_stored = not_stored
        self._written_fingerprint: str | None = ""  # "" until the settings have been written
        self.keeps_policy = False  # a copy of policy.json, before it is next replaced
        self._next_save = 0.0
        self._board: Any = None
        self._logged = len(history)
        if settings.tensorboard:
            import_extra("tensorboard", "Logging for TensorBoard", "tensorboard")

    @property
    def due(self) -> bool:
        """Return whether it is time for a checkpoint."""
        return time.monotonic() >= self._next_save

    def save(self, checkpoint: Checkpoint, policy: Policy | None, fingerprint: str | None) -> None:
        """Write all that describes the run as it stands. With no `policy`, the folder keeps its verified one."""
        started = time.monotonic()
        result = self.folder / layout.RESULT  # which describes an earlier stop
        self.folder.save(checkpoint, self._history)
        if result.exists():
            with writing(result):
                when_free(os.replace, result, self.folder / layout.EARLIER_RESULT)
        if policy is not None:
            self.save_policy(policy)
        if self._settings.tensorboard:
            self._log()
        ended = time.monotonic()
        interval = _WORK_PER_SAVE * (ended - started)
        if fingerprint != self._written_fingerprint:
            self._save_settings(fingerprint)
            interval = 0.0  # a first save is slow for its imports
        self._next_save = ended + min(_LONGEST_INTERVAL, max(_SHORTEST_INTERVAL, interval))

    def save_policy(self, policy: Policy) -> None:
        """Replace the folder's policy."""
        self.folder.lock()
        if self.keeps_policy and (self.folder / layout.POLICY).exists():
            keep_copy(self.folder / layout.POLICY)
        self.keeps_policy = False
        write_policy(self.folder / layout.POLICY, parts_of(policy))

    def save_arrays(self, name: str, arrays: Mapping[str, Any]) -> None:
        """Write arrays as a file that `numpy.load` opens without pickle."""
        content = io.BytesIO()
        np.savez(content, **arrays)
        write_atomically(self.folder / name, content.getvalue())

    def finish(self, policy: Policy, result: dict[str, Any]) -> None:
        """Write what is handed over."""
        self.save_policy(policy)
        write_document(self.folder / layout.RESULT, "result", layout.VERSIONS["result"], result)
        with writing(self.folder.path):
            when_free((self.folder / layout.EARLIER_RESULT).unlink, missing_ok=True)

    def mend(self, fingerprint: str | None) -> None:
        """Write the history and the settings again if they are lost or cut off, and drop a result that is."""
        history, settings, result = (self.folder / name for name in (layout.HISTORY, layout.SETTINGS, layout.RESULT))
        if _is_cut_off(history, self._history.csv(0, header=True)):
            self.folder.write_csv(self._history)
        text = config_text(self._settings, self._not_stored, fingerprint)
        if _is_cut_off(settings, text) or not _can_be_read(read_config, settings):
            self._save_settings(fingerprint)
        if not _can_be_read(partial(read_document, kind="result", newest=layout.VERSIONS["result"]), result):
            with writing(result):
                result.unlink(missing_ok=True)  # the next stop writes it again

    def close(self) -> None:
        """Let go of the folder."""
        board = self._board
        self._board = None
        self.folder.unlock()
        if board is not None:
            board.close()

    def _save_settings(self, fingerprint: str | None) -> None:
        write_sealed(self.folder / layout.SETTINGS, config_text(self._settings, self._not_stored, fingerprint))
        self._written_fingerprint = fingerprint

    def _log(self) -> None:
        from tensorboard.summary import Writer

        largest = float(np.finfo(np.float32).max)  # TensorBoard stores single precision
        with writing(self.folder / "tensorboard"):
            self._board = self._board or Writer(str(self.folder / "tensorboard"))
            for values in self._history.rows(self._logged).tolist():
                row = dict(zip(self._history.columns, values, strict=True))
                steps = int(row.pop("steps"))
                for name, value in row.items():
                    if not math.isnan(value):
                        self._board.add_scalar(name, max(-largest, min(largest, value)), steps)
            self._board.flush()
        self._logged = len(self._history)


def _is_cut_off(path: Path, whole: str) -> bool:
    found = content_of(path)
    return found != whole.encode() and whole.encode().startswith(found)


def _can_be_read(read: Callable[[Path], object], path: Path) -> bool:
    try:
        with reading(path):
            read(path)
    except UsageError:
        return False
    return True
