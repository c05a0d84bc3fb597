"""The command line's grammar. It imports nothing heavy, so that `--help` is quick."""

from __future__ import annotations

import argparse
import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from sa_control import __version__
from sa_control.core.common.errors import UsageError, nearest, unknown
from sa_control.core.common.fields import switch, texts
from sa_control.core.settings.settings import GROUP_ORDER, MAIN, NOT_IN_COMPARISONS, Settings

_COMMANDS = {
    "tune": "Tune a policy or controller in an environment.",
    "fit": "Fit a model to a logged input and output, and write a job to tune.",
    "evaluate": "Score a saved policy or a PID's gains, and watch it.",
    "compare": "Run several methods in one or more environments, on the same seeds.",
    "merge": "Join the shards of a comparison.",
    "report": "Write report.html for a run or a comparison.",
    "export": "Write a policy as plain Python, C or ONNX.",
    "reproduce": "Run the papers' tables, and print published beside measured.",
    "algorithms": "List the methods, their cost and when to pick each.",
}
_EVERYDAY = (  # the settings that `--help` shows
    *("env", "algo", "policy", "seed", "max_steps", "max_episodes", "target", "env_kwargs", "policy_kwargs", "init"),
    *("surrogate", "rig", "specs", "interlocks", "max_sensitivity", "variants", "workers"),
)
_HELP_COLUMN = 26  # at which a flag's help begins; it leaves room for the usual flags
_MANGLED_JSON = r"(--[\w-]+=)?('\{|\{\s*\w+\s*:)"  # cmd.exe keeps single quotes, and it and PowerShell drop double ones
_QUOTES_LOST = (
    "{} is no JSON, whose names need double quotes. The shell may have dropped them: in cmd.exe, write "
    '"{{\\"name\\": 1}}". In any shell, the settings can go into a TOML file, for --config.'
)
_USAGE = {
    "tune": "--env ID [flags]",
    "fit": "LOG --input COLUMN --output COLUMN [flags]",
    "compare": "--env ID,ID --algo A,B [flags]",
}


class _Parser(argparse.ArgumentParser):
    """Raises UsageError instead of exiting."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=_formatter, **arguments)
        self._negative_number_matcher = re.compile(r"-(\d|\.\d|inf)")  # so that -1e3 is a value

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def _formatter(prog: str) -> argparse.HelpFormatter:
    return argparse.HelpFormatter(prog, max_help_position=_HELP_COLUMN)


def _add_settings(parser: argparse.ArgumentParser, without: Sequence[str], shows_all: bool) -> Any:
    """Add a flag for each setting. Return the first group, for the command's own flags."""
    fields = [field for field in dataclasses.fields(Settings) if field.name not in without]
    titles = dict.fromkeys([*GROUP_ORDER, *(field.metadata["group"] for field in fields)])
    groups = {title: parser.add_argument_group(title) for title in titles}
    for field in fields:
        about = field.metadata["about"] if shows_all or field.name in _EVERYDAY else argparse.SUPPRESS
        how: dict[str, Any] = {"metavar": field.metadata["metavar"]}
        if field.metadata["parse"] is switch:
            how = {"action": argparse.BooleanOptionalAction}
        if field.metadata["parse"] is texts:
            _add_repeatable(groups[field.metadata["group"]], field.name, about, field.metadata["metavar"])
        else:
            groups[field.metadata["group"]].add_argument("--" + field.name.replace("_", "-"), help=about, **how)
    main = groups[MAIN]
    main.add_argument("--out", metavar="DIR", help="where to write (default: a new folder in runs/)")
    main.add_argument("--resume", metavar="DIR", help="go on from this folder")
    main.add_argument("--config", metavar="FILE", help="settings in TOML; flags win over it")
    return main


def _add_repeatable(group: Any, name: str, about: str, metavar: str = "LIMIT") -> None:
    """Add a flag in the singular that may be repeated, and its plural."""
    group.add_argument(f"--{name.removesuffix('s')}", dest=name, action="append", metavar=metavar, help=about)
    group.add_argument(f"--{name}", dest=name, action="append", help=argparse.SUPPRESS)


def _add_output(group: Any) -> None:
    group.add_argument("--quiet", action="store_true", help="print only errors and warnings")
    group.add_argument("--json", action="store_true", help="print one JSON object on standard output")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("log", nargs="?", metavar="LOG", help="a CSV file, or other text with columns")
    add("--input", metavar="COLUMN", help="what drives the plant: a name, a tag, or a number from 0")
    add("--output", metavar="COLUMN", help="what is measured; without either, the signals are listed")
    add("--time", metavar="COLUMN", help="the time (default: found by its name or its cells)")
    add("--dt", metavar="S", help="seconds between two rows, if no time or no unit is given")
    add("--input-before", metavar="U", help="the input before the log (default: its first value)")
    add("--start", metavar="WHEN", help="of the stretch to fit: seconds from the first row, or a date")
    add("--end", metavar="WHEN", help="likewise")
    add("--check", metavar="LOG", help="a second log to score the model on")
    add("--limits", nargs="+", metavar="U", help="the actuator's lowest and highest value, as in 0 100")
    add("--out", metavar="DIR", help="where to write job.toml and the plot (default: nowhere)")
    add("--config", metavar="FILE", help="these flags and the log in TOML; flags win over it")
    _add_output(parser)


def build_parser(shows_all: bool) -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """Return the main parser, and each command's. Unless `shows_all`, their help leaves out the rarer settings."""
    parser = _Parser(prog="sa-control", description="Tune policies and controllers without gradients.")
    parser.add_argument("--version", action="version", version=f"sa-control {__version__}")
    factory = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    commands: dict[str, argparse.ArgumentParser] = {}
    for name, about in _COMMANDS.items():
        usage = f"sa-control {name} {_USAGE[name]}" if name in _USAGE else None
        commands[name] = factory.add_parser(name, help=about, description=about, usage=usage)
        commands[name].add_argument("--help-all", action="help", help="show every flag")

    main = _add_settings(commands["tune"], (), shows_all)
    asking = "on a rig, ask before new gains are played"
    main.add_argument("--ask", action=argparse.BooleanOptionalAction, help=asking)
    _add_output(main)

    main = _add_settings(commands["compare"], (*NOT_IN_COMPARISONS, "algo"), shows_all)
    main.add_argument("--algo", metavar="A,B", help="the methods, with commas between them")
    main.add_argument("--seeds", metavar="N", help="runs of each method (default 10), or a list: 3,4,5")
    main.add_argument("--shard", metavar="I/N", help="make only share I of N of the runs, counted from 0")
    main.add_argument("--stop-at-target", action=argparse.BooleanOptionalAction, help="end a run that has reached it")
    main.add_argument("--normalise", metavar="JSON", help='the returns that score 0 and 1: {"ID": [0, 500]}, or none')
    _add_output(main)

    commands["merge"].add_argument("folders", nargs="+", metavar="DIR", help="the folder of each shard")
    commands["merge"].add_argument("--out", metavar="DIR", required=True, help="where to write the whole comparison")
    _add_output(commands["merge"])

    _add_fit(commands["fit"])

    add = commands["evaluate"].add_argument
    add("source", metavar="POLICY_OR_RUN", help="a policy file or a run folder; or pid, with --policy-kwargs")
    add("--policy-kwargs", metavar="JSON", help='the gains that run now: {"Kc": 2, "Ti": 30, "Td": 4}, or kp, ki, kd')
    add("--episodes", metavar="N", help="how many (default 20, or 3 with --render)")
    add("--seed", metavar="N", default=0, help="chooses the episodes (default 0), or lists their seeds: 3,4,5")
    _add_repeatable(commands["evaluate"], "metrics", "a key of info to report, such as is_success; repeatable", "KEY")
    add("--margins", action="store_true", help="also measure a controller's stability and margins")
    add("--video", metavar="FILE", help="record the first episode as .gif or .mp4")
    add("--render", action="store_true", help="show the episodes in a window")
    _add_output(commands["evaluate"])
    instead = commands["evaluate"].add_argument_group("instead of what the file says")
    add = instead.add_argument
    add("--config", metavar="FILE", help="a job in TOML, such as fit writes, for the environment and the limits")
    add("--env", metavar="ID", help="another environment with the same spaces")
    add("--env-kwargs", metavar="JSON", help="arguments that replace the stored ones of the same name")
    add("--max-episode-steps", metavar="N", help="the length of a whole episode")
    add("--variants", metavar="JSON", help="named sets of environment arguments, each of which is played")
    add("--aggregate", metavar="mean|worst", help="how the variants' returns are combined")
    add("--reset-options", metavar="JSON", help="passed to every reset")
    add("--vector", metavar="N", help="play a batch of N sub-environments")
    _add_repeatable(instead, "specs", 'a limit to check, such as "overshoot <= 0.05"; repeatable')
    add("--max-sensitivity", metavar="MS", help="the limit on the sensitivity peak Ms, or none")
    add("--rig", action=argparse.BooleanOptionalAction, help="whether the environment is a real device")
    _add_repeatable(instead, "interlocks", "on a rig, a limit that ends the episode and the evaluation; repeatable")
    add("--episode-timeout", metavar="S", help="seconds after which an episode has failed")
    add("--policy", metavar="MODULE:NAME", help="your own controller, which a file never holds")

    commands["report"].add_argument("folder", metavar="DIR", help="a run or a comparison")

    commands["export"].add_argument("source", metavar="POLICY_OR_RUN", help="a policy file or a run folder")
    commands["export"].add_argument("--out", metavar="FILE", required=True, help="ends in .py, .c or .onnx")
    commands["export"].add_argument("--precision", metavar="double|single", help="of C; single is for small boards")

    size = commands["reproduce"].add_mutually_exclusive_group()
    size.add_argument("--full", action="store_true", help="the papers' replications (hours) instead of a few")
    size.add_argument("--replications", metavar="N", help="at most this many for each row")
    commands["reproduce"].add_argument("--paper", metavar="KEY", help="only KW, RDSA or DP")
    commands["reproduce"].add_argument("--workers", metavar="N", help="processes (default: all cores)")
    _add_output(commands["reproduce"])

    commands["algorithms"].add_argument("--json", action="store_true", help="print one JSON object")
    return parser, commands


def parse(words: Sequence[str]) -> dict[str, Any]:
    """Return the command's name, under "command", and its arguments."""
    parser, commands = build_parser(shows_all="--help-all" in words)
    if words and not words[0].startswith("-") and words[0] not in commands:
        raise unknown("command", words[0], commands)
    if words and words[0] in commands:
        flags = commands[words[0]]._option_string_actions
        for word in words[1:]:
            if re.match(_MANGLED_JSON, word):
                raise UsageError(_QUOTES_LOST.format(word))
            if word.startswith("--") and (flag := word.partition("=")[0]) not in (*flags, "--"):
                close = nearest(flag.replace("_", "-"), flags)
                advice = f"Did you mean {close}?" if close else f"See `sa-control {words[0]} --help-all`."
                raise UsageError(f"Unknown flag {flag}. {advice}")
    arguments = vars(parser.parse_args(words))
    if arguments["command"] is None:
        parser.error(f"Name a command: {', '.join(commands)}")
    return arguments
