"""Every stored file's name and format version."""

from __future__ import annotations

CHECKPOINT = "checkpoint.json"
ROWS = "checkpoint.rows"
HISTORY = "history.csv"
POLICY = "policy.json"
SETTINGS = "settings.toml"
RESULT = "result.json"
START = "start.json"  # a copy of init, since the original may change before a resume
RECORDED_STEPS = "recorded_steps.npz"  # a view of what the checkpoint holds for a surrogate
EARLIER_RESULT = "earlier_result.json"  # that of the verified policy, while a resumed run has not stopped again
RUN_FILES = CHECKPOINT, ROWS, HISTORY, POLICY, SETTINGS, RESULT, START, RECORDED_STEPS, EARLIER_RESULT
COMPARISON = "comparison.json"  # a comparison's folder has this in place of a checkpoint
JOURNAL = "comparison.runs"  # a line for each of its runs
CELLS = "cells"  # the folder of their policies and histories

VERSIONS = {"policy": 4, "checkpoint": 4, "settings": 4, "result": 3, "optimizer": 4, "comparison": 4, "history": 2}
