"""A resumed run's folder: which policy is verified, and what the checkpoint can mend."""

from __future__ import annotations

from sa_control.app.migrations import verified_before_version_4
from sa_control.core.common.files import writing
from sa_control.core.policies.policy import Policy, act_alike
from sa_control.core.storage import layout
from sa_control.core.tuning.run import Run
from sa_control.core.tuning.writer import RunWriter


def take_over(run: Run, writer: RunWriter, saved: Policy | None, was_scored: bool) -> None:
    """Bring the folder into line with the checkpoint. `saved` is its policy, if that could be read."""
    result = writer.folder / layout.RESULT
    is_another = False
    if saved and result.exists() and was_scored and run.referee.scores_afresh and not run.verified:
        run.verify(verified_before_version_4(run, saved))
        is_another = run.verified is None
    verified = run.verified_policy()
    is_another |= saved is not None and verified is not None and not act_alike(saved, verified)
    writer.keeps_policy = saved is None or is_another
    if saved is None or (is_another and not result.exists()):  # a stop may have been cut short between its files
        writer.save_policy(verified or run.interim_policy())
        run.remarks.append(f"{layout.POLICY} has been written again from the checkpoint.")
    if saved is None and verified is None:
        with writing(result):
            result.unlink(missing_ok=True)  # so that the next stop hands its policy over again
    writer.mend(run.fingerprint())
    run.handed_over = (verified or saved) if result.exists() else None
