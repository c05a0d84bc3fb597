"""Writes a run to its folder as it goes."""

from __future__ import annotations

import math
import time
from typing import Any

from sa_control.common.files import write_atomically, write_document, writing
from sa_control.common.imports import import_extra
from sa_control.policies.policy import Policy
from sa_control.tuning import result, run_folder
from sa_control.tuning.config import config_text
from sa_control.tuning.history import History
from sa_control.tuning.run_folder import RunFolder
from sa_control.tuning.settings import Settings

_SHORTEST_INTERVAL = 1.0  # seconds
_WORK_PER_SAVE = 100  # so that saving takes about 1% of the time


class Recorder:
    def __init__(self, folder: RunFolder, settings: Settings, history: History) -> None:
        self.folder, self._settings, self._history = folder, settings, history
        self._settings_written = False
        self._next_save = 0.0
        self._board: Any = None
        self._logged = len(history)
        if settings.tensorboard:
            import_extra("tensorboard", "Logging for TensorBoard", "tensorboard")

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next_save

    def save(self, state: dict[str, Any], policy: Policy) -> None:
        started = time.monotonic()
        self.folder.save(state, self._history)
        policy.save(self.folder / run_folder.POLICY)
        with writing(self.folder.path):
            (self.folder / run_folder.RESULT).unlink(missing_ok=True)  # it described an earlier stop
        if self._settings.tensorboard:
            self._log()
        ended = time.monotonic()
        self._next_save = ended + max(_SHORTEST_INTERVAL, _WORK_PER_SAVE * (ended - started) * self._settings_written)
        if not self._settings_written:
            write_atomically(self.folder / run_folder.SETTINGS, config_text(self._settings))
            self._settings_written = True

    def finish(self, finished: result.Result, more: dict[str, Any]) -> None:
        finished.policy.save(self.folder / run_folder.POLICY)
        write_document(
            self.folder / run_folder.RESULT, "result", result.FORMAT_VERSION, result.as_json(finished) | more
        )

    def close(self) -> None:
        board, self._board = self._board, None
        self.folder.unlock()
        if board is not None:
            board.close()

    def _log(self) -> None:
        from tensorboard.summary import Writer

        with writing(self.folder / "tensorboard"):
            self._board = self._board or Writer(str(self.folder / "tensorboard"))
            for values in self._history.rows(self._logged).tolist():
                row = dict(zip(self._history.columns, values, strict=True))
                steps = int(row.pop("steps"))
                for name, value in row.items():
                    if not math.isnan(value):
                        self._board.add_scalar(name, max(-3e38, min(3e38, value)), steps)
            self._board.flush()
        self._logged = len(self._history)
