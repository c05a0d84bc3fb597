"""What a study keeps of its design, and of each run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from sa_control.core.rollout.fingerprint import Fingerprint


class Job(NamedTuple):
    """One run of a study, by its labels."""

    env: str
    algo: str
    seed: int


class Layer(NamedTuple):
    """Some settings, as a file holds them."""

    settings: dict[str, Any]  # as plain data
    given_in_code: list[str]  # those that it cannot hold


class CellRecord(NamedTuple):
    """One method in one environment."""

    layer: Layer  # the method's own settings there
    identity: dict[str, list[Any]]
    fingerprints: list[Fingerprint]


class EnvRecord(NamedTuple):
    """One environment, with the settings that all the methods share in it."""

    layer: Layer
    target: float
    cells: dict[str, CellRecord]  # by the method's label

    @property
    def budget(self) -> int:
        """Return the steps of each run."""
        return self.layer.settings["max_steps"]


class RunRecord(NamedTuple):
    """A run that has ended."""

    job: Job
    versions: dict[str, str]  # of the libraries that made it
    curve: Sequence[list[float]] = ()  # steps and mean return
    steps_to_target: int | None = None
    nmse: float | None = None
    specs_met: bool | None = None  # by the last policy; None without specs, or from a release that did not keep it
    metrics: Mapping[str, float] = MappingProxyType({})
    error: str | None = None
    has_files: bool = False  # its policy and its history are in the folder
    seconds: float | None = None  # without the scoring; None if it has failed, or from a release that did not keep it
    cpu_seconds: float | None = None
    own_code: str | None = None  # a checksum of the user's search and gain functions


class StudyRecord(NamedTuple):
    """The content of comparison.json. Nothing is dropped from it, so a later call may leave some of it out."""

    common: Layer  # for an environment that is added later
    environments: dict[str, EnvRecord]
    methods: dict[str, Layer]
    # What the latest call has asked for, which the tables show
    envs: list[str]
    algos: list[str]
    seeds: list[int]
    stops_at_target: bool = False
    ranges: Mapping[str, list[float]] = MappingProxyType({})  # the user's returns for scores of 0 and 1
    shard: Sequence[int] = ()
    tables: Sequence[str] = ()  # checksums of those that were written, which tell them from edited ones
    earlier_runs: Sequence[RunRecord] = ()  # of a release that had no journal

    def jobs(self) -> Iterator[Job]:
        """Yield every run. Seeds come last to change, so that a study that is cut short has covered every cell."""
        return (Job(env, algo, seed) for seed in self.seeds for env in self.envs for algo in self.algos)

    def own_jobs(self) -> list[Job]:
        """Return the runs of its shard. They are dealt out cell by cell, so that each shard gets a part of each."""
        number, count = self.shard or (0, 1)
        by_cell = (Job(env, algo, seed) for env in self.envs for algo in self.algos for seed in self.seeds)
        own = set(list(by_cell)[number::count])
        return [job for job in self.jobs() if job in own]
