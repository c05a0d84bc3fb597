"""What a log cannot tell, each with the test that would."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sa_control.control.fitting.findings import Findings, Simulation
from sa_control.control.logs.log import Log
from sa_control.control.logs.notes import Notes, in_words, rounded
from sa_control.control.logs.sines import sine_frequency
from sa_control.core.common.fields import label

_POOR_FIT = 70.0  # percent; the errors are then nearly a third of the output's own spread
_WORSE_CHECK = 25.0  # points of fit; a second log that fits this much worse is worth a warning
_MOSTLY_NOISE = 0.7  # the share of the errors' size above which they are noise, and no fault of the model
_WIDE_SPREAD = 0.7  # between the best model and an alternative: a factor of 2 in gain, or 40° in phase
_VAGUE_GAIN = 1.5  # the factor between the alternatives' steady gains above which the log has not shown the gain
_LEAST_MOVE = 1e-6  # of the input's range; less is rounding
_LEAST_STEP = 0.1  # of the input's range, for a move to count as a step
_FEW_STEPS = 8  # a log with more is no step test, and shows its gain without settling


def diagnose(findings: Findings, suspects: Sequence[str], notes: Notes) -> None:
    """Note what puts the model in doubt, and what the fit has assumed. `suspects` are the faults of the file."""
    simulation = findings.simulation
    log = findings.simulation.log
    # A fault that was mended and has cost no readings does not hide the sign.
    if suspects and (simulation.fit < _POOR_FIT or (log.left_out and not findings.estimate.sign_is_known)):
        notes.warn(f"The likeliest cause of this poor result is the file itself. {suspects[0]}")
    if not findings.estimate.sign_is_known:
        notes.warn(_no_sign(findings))
    if factors := findings.gain_factors:
        notes.warn(
            f"The gain changes with the level of {log.input_name!r}, from {factors[0]:.2g} to {factors[1]:.2g} times "
            "the model's. The job's variants cover that, so its gains are slow where the plant is flat."
        )
    if findings.is_read_late:
        notes.say("Each output has already answered the input of its own row, so it is taken as read a period later.")
    if log.unresolved:
        notes.say(
            f"The input may have moved {in_words(log.unresolved)} sooner than is stored. The variants cover that."
        )
    if simulation.fit < _POOR_FIT:
        notes.warn(_poor_fit(simulation))
    if findings.estimate.sign_is_known:
        _look_at_the_settling(findings, notes)
        _look_at_the_spread(findings, notes)
    if findings.estimate.is_under_feedback:
        notes.say("The input answers the output's noise, so the log was taken under feedback. The fit allows for that.")
    if simulation.assumptions.began_moving:
        notes.say("The plant was not at rest when the log began, so its first state is fitted too.")
    elif simulation.assumptions.was_stepped:
        notes.say(
            f"The plant was not at rest with {log.input_name!r} at {log.input_before:g}, so an earlier input is fitted "
            f"too. If you know it, give it as {label('input_before')}."
        )
    else:
        notes.say(f"The plant is taken to have begun at rest, with {log.input_name!r} at {log.input_before:g}.")
    if simulation.assumptions.drifts:
        notes.say(f"The output drifts by {rounded(simulation.drift):g} over the log. The fit includes that drift.")
    if (excerpt := findings.excerpt).log is not log:
        start, end = (first := log.begins + excerpt.first * log.dt), first + len(excerpt.log.inputs) * excerpt.log.dt
        means = f", as means of {excerpt.block:,} rows" if excerpt.block > 1 else ""
        notes.say(
            f"The log is long, so the model is found on the stretch from {in_words(start)} to {in_words(end)}{means}. "
            "The fit is that of the whole log."
        )


def _no_sign(findings: Findings) -> str:
    """Return the warning for a log that does not even show which way the output moves."""
    log = findings.simulation.log
    if findings.estimate.is_under_feedback:
        remedy = (
            "Under feedback only a change of the set point shows the plant, so step that, or step the input in manual."
        )
    elif findings.estimate.model.gain * findings.estimate.fits[0].model.gain < 0:
        remedy = "Its slow and its quick moves disagree on that, as they do under feedback. Step the input in manual."
    elif sine_frequency(log.inputs):
        remedy = "A sine without its start shows only one frequency. Log it from rest, or step the input."
    else:
        remedy = (
            "Check both columns. Then step the input from rest, far enough to move the output by ten times its noise."
        )
    if not findings.simulation.assumptions.began_at_rest:
        remedy += f" If the input stepped as the log began, give its earlier value as {label('input_before')}."
    return (
        f"Too little excitation: the log does not show whether {log.input_name!r} raises or lowers "
        f"{log.output_name!r}, so do NOT use this model. {remedy}"
    )


def _poor_fit(simulation: Simulation) -> str:
    if simulation.noise > _MOSTLY_NOISE * simulation.errors.std():
        remedy = "Most of the error is noise. Repeat the test with larger steps of the input."
    else:
        remedy = (
            "Something else moves the output, or the plant is far from linear. Check the columns, and repeat the test "
            "with steps near one operating point, while nothing else changes."
        )
    return f"The fit is poor, at {simulation.fit:.0f}%. {remedy}"


def _look_at_the_settling(findings: Findings, notes: Notes) -> None:
    model = findings.model
    least, most = findings.alternatives.gains
    if model.structure.integrates:
        notes.say(
            "The response never settles, so the model is an integrator. A lag far longer than the log looks alike."
        )
        return
    holds = _holds(findings.simulation.log)
    needed = in_words(model.settling_time)
    remedy = f"Hold a step of the input until the output has settled, for at least {needed}."
    if np.isfinite(findings.simulation.log.output_limits).any():
        notes.say("Beyond the sensor's limit the response is not seen, so the steady gain may be extrapolated.")
    elif holds.sum() < model.settling_time or most > _VAGUE_GAIN * least:
        notes.warn(f"The response never settled in the log, so the steady gain is uncertain. {remedy}")
    elif len(holds) <= _FEW_STEPS and holds.max() < model.settling_time:
        notes.say(f"No step's response has settled in the log, so the steady gain is extrapolated. {remedy}")


def _holds(log: Log) -> np.ndarray:
    """Return the seconds from each step of the input to the next. If it has none, the whole log is one."""
    sizes = np.abs(np.diff(log.inputs, prepend=log.input_before)) / np.ptp(log.input_range)
    steps = np.flatnonzero(sizes > _LEAST_STEP)
    is_stepwise = len(steps) and (sizes > _LEAST_MOVE).mean() < _LEAST_STEP
    first = int(np.argmax(sizes > _LEAST_MOVE))
    return np.diff([first, *(steps[steps > first] if is_stepwise else ()), len(sizes)]) * log.dt


def _look_at_the_spread(findings: Findings, notes: Notes) -> None:
    if findings.alternatives.spread > _WIDE_SPREAD:
        notes.warn(
            "Too little excitation at the loop's own speed: models that fit alike differ much there, so the job's "
            "gains will be cautious. Several large steps up and down, each held for a few dead times, would tell them "
            "apart."
        )


def diagnose_check(findings: Findings, check: Simulation, notes: Notes) -> None:
    """Note whether a second log bears the model out."""
    if not check.log.shows_a_change:
        notes.warn(
            "The input never changes in the check's log, so the check tests the lags but not the gain. If it stepped "
            f"as that log began, give its earlier value as {label('input_before')}."
        )
    elif check.fit < findings.simulation.fit - _WORSE_CHECK:
        notes.warn(
            f"The model fits the check's log much worse, at {check.fit:.0f}%. The plant may differ between the two "
            "operating points. Fit each log, and put both models into the job as variants."
        )
