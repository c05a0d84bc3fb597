"""What a user is told about a log."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass
class Notes:
    """Warnings put the result in doubt. Remarks say what was assumed or skipped."""

    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    suspects: list[str] = field(default_factory=list)  # faults of the file, which are the likeliest cause of a poor fit

    def warn(self, text: str) -> None:
        """Add a warning, unless it is there."""
        if text not in self.warnings:
            self.warnings.append(text)

    def say(self, text: str) -> None:
        """Add a remark, unless it is there."""
        if text not in self.remarks:
            self.remarks.append(text)

    def suspect(self, text: str, warns: bool = False) -> None:
        """Add a remark or a warning about a fault of the file."""
        (self.warn if warns else self.say)(text)
        self.suspects.append(text)

    def add(self, others: Notes, prefix: str = "") -> None:
        """Add those of the other notes that are new."""
        self.warnings += [prefix + each for each in others.warnings if each not in self.warnings]
        self.remarks += [prefix + each for each in others.remarks if each not in self.remarks]


def rounded(value: float, digits: int = 3) -> float:
    """Return a number with that many significant digits."""
    return float(f"{value:.{digits}g}")


def in_words(seconds: float) -> str:
    """Write a time in seconds, with the hours beside it if it is long."""
    hours = f" ({rounded(seconds / 3600):g} h)" if seconds >= 3600 else ""
    return f"{rounded(seconds):,.10g} s{hours}"
