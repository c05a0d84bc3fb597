"""A resumed run's folder: which policy is verified, and what the checkpoint can mend."""

from __future__ import annotations

import contextlib

from sa_control.core.common.files import strict_json, writing
from sa_control.core.policies.controllers.controller import ControllerParameterisation
from sa_control.core.policies.policy import Policy, parts_of
from sa_control.core.storage import layout
from sa_control.core.tuning.run import Run
from sa_control.core.tuning.writer import RunWriter


def take_over(run: Run, writer: RunWriter, saved: Policy | None, was_scored: bool) -> None:
    """Bring the folder into line with the checkpoint. `saved` is its policy, if that could be read."""
    result = writer.folder / layout.RESULT
    is_another = False
    if saved and result.exists() and was_scored and run.referee.scores_afresh and not run.verified:
        run.verify(_as_the_runs_own(run, saved))  # a checkpoint before version 4 does not hold it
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


def act_alike(first: Policy | None, second: Policy | None) -> bool:
    """Return whether both are policies, with the same numbers and settings."""
    if first is None or second is None:
        return False
    one, other = (strict_json(each.parameterisation.stored(each.candidate)) for each in map(parts_of, (first, second)))
    return one == other


def _as_the_runs_own(run: Run, saved: Policy) -> Policy | None:
    """Return a file's policy as one of the run's own, or None if it is another. The run's θ leaves fixed gains out."""
    own = run.task.parameterisation
    candidate = parts_of(saved).candidate
    with contextlib.suppress(LookupError, ValueError):
        if isinstance(own, ControllerParameterisation):
            candidate = candidate._replace(theta=own.theta_of(saved.parameters))
        if len(candidate.theta) == own.size and act_alike(saved, run.policy(candidate)):
            return run.policy(candidate)
    return None
