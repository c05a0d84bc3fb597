"""The parts that all the strategies in a simulator share."""

from __future__ import annotations

from sa_control.core.optim.search import Search
from sa_control.core.tuning.budget import Budget
from sa_control.core.tuning.checks.best import BestSoFar
from sa_control.core.tuning.checks.calibration import Calibration
from sa_control.core.tuning.probes.training import Training
from sa_control.core.tuning.progress import Progress
from sa_control.core.tuning.task import Task


class Workbench:
    """A strategy is made from this. It plays through `budget`, moves `training.search`, and ends its update there."""

    def __init__(self, task: Task, budget: Budget, progress: Progress, search: Search, records_whole: bool) -> None:
        self.task = task
        self.budget = budget
        self.progress = progress
        self.calibration = Calibration(task, budget, records_whole)
        self.training = Training(task, budget, progress, search)
        first_best = task.start() if task.defaults.start_is_chosen else None  # a blank network meets the final score
        self.best = BestSoFar(budget, task.seed, first_best, search.rare_loss)
