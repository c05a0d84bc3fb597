"""Writes a run to its folder as it goes."""

from __future__ import annotations

import io
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sa_control.common.files import write_atomically, write_document, writing
from sa_control.common.imports import import_extra
from sa_control.policies.policy import Policy
from sa_control.settings.config import config_text
from sa_control.settings.settings import Settings
from sa_control.storage import layout
from sa_control.storage.history import History
from sa_control.storage.run_folder import Checkpoint, RunFolder

_SHORTEST_INTERVAL, _LONGEST_INTERVAL = 1.0, 30.0  # seconds between checkpoints
_WORK_PER_SAVE = 100  # so that saving takes about 1% of the time


class RunWriter:
    """Writes the checkpoint, the policy, the settings, the result and TensorBoard's events."""

    def __init__(self, folder: RunFolder, settings: Settings, history: History, not_stored: Sequence[str]) -> None:
        self.folder, self._settings, self._history, self._not_stored = folder, settings, history, not_stored
        self._written_fingerprint: str | None = ""  # "" until the settings have been written
        self._next_save = 0.0
        self._board: Any = None
        self._logged = len(history)
        if settings.tensorboard:
            import_extra("tensorboard", "Logging for TensorBoard", "tensorboard")

    @property
    def due(self) -> bool:
        """Return whether it is time for a checkpoint."""
        return time.monotonic() >= self._next_save

    def save(self, checkpoint: Checkpoint, policy: Policy, fingerprint: str | None) -> None:
        """Write all that describes the run as it stands."""
        started = time.monotonic()
        self.folder.save(checkpoint, self._history)
        policy.save(self.folder / layout.POLICY)
        with writing(self.folder.path):
            (self.folder / layout.RESULT).unlink(missing_ok=True)  # it described an earlier stop
        if self._settings.tensorboard:
            self._log()
        ended = time.monotonic()
        interval = _WORK_PER_SAVE * (ended - started)
        if fingerprint != self._written_fingerprint:
            write_atomically(self.folder / layout.SETTINGS, config_text(self._settings, self._not_stored, fingerprint))
            self._written_fingerprint, interval = fingerprint, 0.0  # a first save is slow for its imports
        self._next_save = ended + min(_LONGEST_INTERVAL, max(_SHORTEST_INTERVAL, interval))

    def save_arrays(self, name: str, arrays: Mapping[str, Any]) -> None:
        """Write arrays as a file that `numpy.load` opens without pickle."""
        content = io.BytesIO()
        np.savez(content, **arrays)
        write_atomically(self.folder / name, content.getvalue())

    def finish(self, policy: Policy, result: dict[str, Any]) -> None:
        """Write what is handed over."""
        policy.save(self.folder / layout.POLICY)
        write_document(self.folder / layout.RESULT, "result", layout.VERSIONS["result"], result)

    def close(self) -> None:
        """Let go of the folder."""
        board, self._board = self._board, None
        self.folder.unlock()
        if board is not None:
            board.close()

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
