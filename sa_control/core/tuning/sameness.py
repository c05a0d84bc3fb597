"""Refusing an environment or a policy that is not the one which a stored run had. Replays are counted apart."""

from __future__ import annotations

from sa_control.core.common.errors import UsageError
from sa_control.core.common.files import reading
from sa_control.core.rollout.fingerprint import Fingerprint
from sa_control.core.rollout.runner import ReproducibilityCheck
from sa_control.core.storage.layout import CHECKPOINT
from sa_control.core.storage.run_folder import Checkpoint, RunFolder
from sa_control.core.tuning.run import Run

_A_FILE = "the file that names it"


def difference(run: Run, fingerprints: list[Fingerprint], by_policy: bool) -> str | None:
    """Return in what way recorded episodes now differ, if they do. `Referee.replay` explains `by_policy`."""
    with run.computing():
        return run.referee.replay(fingerprints, by_policy)


def check_environment(run: Run, fingerprint: str) -> None:
    """Refuse an environment that is not the one from which a file's fingerprint was taken."""
    if found := _difference_from_text(run, fingerprint):
        raise UsageError(f"The environment is not the one of {_A_FILE}: {found}. Give the environment itself as env.")


def resume(run: Run, checkpoint: Checkpoint, folder: RunFolder) -> None:
    """Take a checkpoint's state, and refuse to go on unless the environment and the policy are the same."""
    with reading(folder / CHECKPOINT):
        run.load(checkpoint)
    run.tell_restored()
    found = difference(run, run.referee.fingerprints(), by_policy=True)
    tuned = run.verified.fingerprint if run.verified else None  # which may have got further than the start
    if not found and tuned and tuned != run.fingerprint():
        found = _difference_from_text(run, tuned)
    if found:
        raise UsageError(
            f"The environment or the policy is not the one that the run in {folder.path} was started with: {found}. "
            "Give that one, or start a new run from this one with init."
        )
    with run.computing():
        run.referee.resumed()


def _difference_from_text(run: Run, fingerprint: str) -> str | None:
    return difference(run, ReproducibilityCheck.from_text(fingerprint, _A_FILE).fingerprints, by_policy=False)
