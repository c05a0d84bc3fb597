"""The margins of a policy that may be handed over, measured on its first episodes of the final score."""

from __future__ import annotations

from sa_control.common.paired import Scores
from sa_control.common.seeds import Purpose, Stream
from sa_control.margins.margins import Margins, rounded_up, warnings_about
from sa_control.margins.pulse_test import MOST_PULSES, UNREPEATED
from sa_control.policies.flat import Flat
from sa_control.tuning.closing.final_score import FinalScore
from sa_control.tuning.pulsing import Pulser, not_known
from sa_control.tuning.run import Run


def most_pulses(run: Run) -> int:
    """Return the most episodes that one policy's margins take."""
    task = run.task
    loops = Flat(task.parameterisation.spaces.action).size * len(task.goal.variants)
    return MOST_PULSES * loops if task.parameterisation.has_margins and not task.margins_obstacle else 0


def with_margins(run: Run, score: FinalScore) -> FinalScore:
    """Return the score with its margins. Where Ms is measured, it replaces the predicted one."""
    if score.margins is not None or not run.task.parameterisation.has_margins:
        return score
    if run.calibration.state.repeatable or run.task.description.is_batched:  # a batch may still repeat as a whole
        seed = Stream(run.task.seed, Purpose.SCORE).seed(0)
        margins = Pulser(run.budget, run.task.description).margins(score.candidate, seed, score.first_episodes)
    else:
        margins = not_known(UNREPEATED)
    if run.modelling and margins.stable is None and UNREPEATED in margins.note.lower():
        margins = run.modelling.margins(score.candidate.theta, score.candidate.theta) or margins
    return score._replace(
        margins=margins, scores=run.task.goal.with_peaks(score.scores, margins, keeps_predictions=True)
    )


def verified_scores(run: Run, score: FinalScore) -> Scores:
    """Return the scores to report, in which an Ms that was only predicted is not known."""
    if score.margins is None:
        return score.scores
    return run.task.goal.with_peaks(score.scores, score.margins, keeps_predictions=False)


def final_margins(run: Run, score: FinalScore | None) -> Margins | None:
    """Return the margins to report."""
    if score is None and run.task.parameterisation.has_margins:
        return not_known("they are measured with the final score, and score_episodes is 0.")
    return score.margins if score else None


def margin_warnings(run: Run, margins: Margins | None) -> list[str]:
    """Return the warnings about a loop that is unstable or fragile, or that does not keep its limit."""
    limit = run.task.goal.limit
    if margins is None or limit is None or margins.stable is False:
        return warnings_about(margins)
    if margins.stable is None or margins.max_sensitivity is None:
        kept = "The search kept to it by prediction" if run.robustness.is_known else "The search could not keep to it"
        return [f"The limit on Ms is not verified. {margins.note} {kept}.", *warnings_about(margins)]
    if margins.max_sensitivity > limit.limit:
        return [
            f"No gains were found that keep Ms within {limit.limit:g}. The most robust that were found are handed "
            f"over, with Ms = {rounded_up(margins.max_sensitivity)}."
        ]
    return warnings_about(margins)
