"""All that one log shows of its plant. The models here are in seconds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sa_control.control.fitting.alternatives import Alternatives, alternatives_of, widened
from sa_control.control.fitting.assumptions import objective_for
from sa_control.control.fitting.criterion import Assumptions, FitCriterion, fit_percent
from sa_control.control.fitting.curvature import gain_factors
from sa_control.control.fitting.estimation import LogEstimate, estimate
from sa_control.control.fitting.excerpt import Excerpt, excerpt_of
from sa_control.control.fitting.models import ProcessModel
from sa_control.control.fitting.same_row import answers_in_its_row, shifted
from sa_control.control.logs.log import Log
from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import label

_FEWEST_ANSWERS = 5  # outputs after the input's first change; fewer cannot tell a gain, a lag and a dead time apart


class Simulation(NamedTuple):
    """A model's response to a log's input, set against the log's output."""

    log: Log
    errors: Array
    assumptions: Assumptions
    drift: float  # over the whole log

    @classmethod
    def of(cls, objective: FitCriterion, model: ProcessModel) -> Simulation:
        """Simulate a model that is in the periods of the objective's log."""
        drift = objective.drift(model) * len(objective.inputs)
        return cls(objective.log, objective.errors(model), objective.assumptions, drift)

    @property
    def fit(self) -> float:
        """Return the fit, in percent."""
        return fit_percent(self.errors, self.log.outputs)

    @property
    def noise(self) -> float:
        """Return the standard deviation of the sensor's noise: the part of the errors that is new in each row."""
        return float(np.diff(self.errors).std() / np.sqrt(2))


class Findings(NamedTuple):
    """The best model, its alternatives, and the evidence."""

    model: ProcessModel
    alternatives: Alternatives
    simulation: Simulation  # of the whole log
    excerpt: Excerpt
    estimate: LogEstimate  # on the excerpt, and in its periods
    is_read_late: bool  # each output was read a period after its row's input was set
    gain_factors: tuple[float, float] | None  # on the model's gain, if that changes with the level

    def checked_on(self, log: Log) -> Simulation:
        """Simulate the model on another log."""
        _require_an_answer(log)
        log = shifted(log) if self.is_read_late else log
        model = self.model.rescaled(1 / log.dt)
        found = self.simulation.assumptions._replace(drifts=False)
        if not log.shows_a_change:  # so only the way in which the plant comes to rest can be compared
            return Simulation.of(FitCriterion(log, Assumptions(began_moving=True)), model)
        return Simulation.of(objective_for(log, model, found), model)


def findings_of(log: Log) -> Findings:
    """Fit a log. Refuse one in which the input or the output never changes."""
    _require_an_answer(log)
    if not log.shows_a_change:
        raise UsageError(
            f"{log.input_name!r} is {log.input_before:g} throughout, so the log shows no change of it. If it stepped "
            f"to that as the log began, give its earlier value as {label('input_before')}."
        )
    if (log.inputs[: int(log.times[-_FEWEST_ANSWERS])] == log.input_before).all():
        raise UsageError(f"{log.input_name!r} changes only as the log ends. Log on until the output has answered.")
    is_read_late = answers_in_its_row(log)
    log = shifted(log) if is_read_late else log
    excerpt = excerpt_of(log)
    found = estimate(excerpt.log)
    alternatives = alternatives_of(found)
    objective = found.objective.unwhitened()
    model = found.model.rescaled(excerpt.block)
    if excerpt.log is not log:
        objective = objective_for(log, model, Assumptions(True, True, True))
    dt = excerpt.log.dt
    best = found.model.rescaled(dt)
    models = {name: each.rescaled(dt) for name, each in alternatives.models.items()}
    factors = gain_factors(found.objective.unwhitened(), found.model) if found.sign_is_known else None
    alternatives = alternatives._replace(models=widened(best, models, log.unresolved, factors))
    return Findings(best, alternatives, Simulation.of(objective, model), excerpt, found, is_read_late, factors)


def _require_an_answer(log: Log) -> None:
    if not np.ptp(log.outputs):
        raise UsageError(
            f"{log.output_name!r} is {log.outputs[0]:g} throughout. Check that it is the right column and that the "
            "sensor works, or move the input further."
        )
