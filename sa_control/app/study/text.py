"""A study's tables in words, for the terminal and the report, and as Markdown and LaTeX."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

from sa_control.app.analysis.wording import TextRows, number
from sa_control.app.study import statistics
from sa_control.app.study.tables import MISS_COSTS, Study

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
_SYMBOLS = {  # that are common in a method's label, and that pdfLaTeX refuses as they are
    **dict(zip("αβγδεζηθικλμνξπρστφχψω", _GREEK.split(), strict=True)),
    **dict(zip("ΓΔΘΛΠΣΦΨΩ", ["Gamma", "Delta", "Theta", "Lambda", "Pi", "Sigma", "Phi", "Psi", "Omega"], strict=True)),
    **{"≤": "leq", "≥": "geq", "≈": "approx", "∞": "infty"},
}
_LATEX = {
    **{symbol: f"$\\{name}$" for symbol, name in _SYMBOLS.items()},
    "−": "$-$",
    **{each: f"\\{each}" for each in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "–": "--", "\n": " "},
    **{each: f"{{{each}}}" for each in "[*"},  # which the end of the row before would take as its own
}


def summary(study: Study) -> tuple[TextRows, list[str]]:
    """Return a row for each environment and method under a header, and the sentences that go with them."""
    table = study.summary
    has_several = len(study.ranges) > 1
    rows = []
    for each in table.to_dict("records"):
        row = {"environment": each["env"]} if has_several else {}
        row |= {"method": each["algo"], "seeds": str(each["seeds"]), "final return": number(each["return_iqm"])}
        row["95% interval"] = _interval(each["return_low"], each["return_high"], number)
        if "specs_met" in each:
            row["specs met"] = _share(each["specs_met"])
        if table["solved"].notna().any():
            row["solved"] = _share(each["solved"])
            row["steps to target"] = f"{each['steps_to_target']:,.0f}" if each["solved"] > 0.5 else "–"
        if "nmse" in each:
            row["NMSE"] = "–" if math.isnan(each["nmse"]) else f"{each['nmse']:.2e}"
        row |= {name: number(each[name]) for name in table.columns[table.columns.get_loc("failed") + 1 :]}
        rows.append(row | ({"failed": str(each["failed"])} if table["failed"].any() else {}))
    lines = []
    if "specs_met" in table and len(breakers := table.loc[table["specs_met"] < 1, "algo"].unique()):
        lines.append(
            f"Specs are NOT MET on some seeds by {', '.join(breakers)}. Such a run ranks last; runs.csv names it."
        )
    for env, own in table.groupby("env", sort=False):
        lines += _verdicts(own, f" in {env}" if has_several else "")
    if table["seeds"].max() < statistics.FEWEST_TO_TEST:
        lines.append(f"With fewer than {statistics.FEWEST_TO_TEST} seeds no difference can be told from noise.")
    if table["return_low"].isna().any():
        lines.append(f"An interval for one environment needs {statistics.FEWEST_FOR_INTERVAL} seeds.")
    return _with_header(rows), lines


def overall(study: Study) -> tuple[TextRows, list[str]]:
    """Return a row for each method under a header, and the sentences that explain the columns."""
    table = study.overall
    rows = []
    for each in table.to_dict("records"):
        row = {"method": each["algo"], "runs": str(each["runs"]), "score": _fixed(each["iqm"])}
        row["95% interval"] = _interval(each["iqm_low"], each["iqm_high"], _fixed)
        if len(table) > 1:
            row["beats another"] = _share(each["improvement"])
        if table["solved"].notna().any():
            row["solved"] = _share(each["solved"])
            row["steps to target"] = f"{each['steps_to_target']:,.0f}" if each["solved"] > 0 else "–"
        rows.append(row | ({"failed": str(each["failed"])} if table["failed"].any() else {}))
    ranges = (f"{number(low)} and {number(high)} in {env}" for env, low, high in study.ranges.to_numpy())
    lines = [f"The score is an interquartile mean over all runs. Scores of 0 and 1 are returns of {'; '.join(ranges)}."]
    if table["solved"].notna().any():
        lines.append(f"The steps are a geometric mean, in which a run that misses counts as {MISS_COSTS} budgets.")
    return _with_header(rows), lines


def improvement(study: Study) -> TextRows:
    """Return the chance that each row's method beats each column's."""
    table = study.improvement
    rows = [[algo, *("" if other == algo else _share(own[other]) for other in table)] for algo, own in table.iterrows()]
    return [["method", *table.columns], *rows]


def _verdicts(table: Any, where: str) -> list[str]:
    lines = []
    for column, measure in (("return_verdict", "Final return"), ("steps_verdict", "Steps to target")):
        named = {verdict: ", ".join(own["algo"]) for verdict, own in table.groupby(column)}
        if statistics.BEST in named and len(table) > 1:
            parts = [f"{named[statistics.BEST]} leads"]
            if statistics.WITHIN_NOISE in named:
                parts.append(f"the difference to {named[statistics.WITHIN_NOISE]} is within the noise")
            if statistics.WORSE in named:
                parts.append(f"clearly behind: {named[statistics.WORSE]}")
            lines.append(f"{measure}{where}: {'; '.join(parts)}.")
    return lines


def _with_header(rows: list[dict[str, str]]) -> TextRows:
    return [list(rows[0]), *(list(row.values()) for row in rows)] if rows else []


def _interval(low: float, high: float, written: Any) -> str:
    return "–" if math.isnan(low) else f"{written(low)} to {written(high)}"


def _fixed(score: float) -> str:
    return f"{score:.2f}" if abs(score) < 1e3 else number(score)


def _share(share: float) -> str:
    return "–" if math.isnan(share) else f"{share:.0%}"


def as_markdown(rows: TextRows) -> str:
    """Return a table whose first row is its header. Nothing in a cell is read as markup."""
    header, *body = (
        [re.sub(r"[\\`*_\[\]<>|&~$!#]", r"\\\g<0>", " ".join(cell.split())) for cell in row] for row in rows
    )
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *body))


def as_latex(rows: TextRows) -> str:
    """Return a `tabular` for the package booktabs, likewise."""
    replacements: Mapping[int, str] = str.maketrans(_LATEX)
    header, *body = (" & ".join(cell.translate(replacements) for cell in row) + r" \\" for row in rows)
    columns = "".join("l" if name in ("environment", "method") else "r" for name in rows[0])
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule", *body, r"\bottomrule"]
    return "\n".join([*lines, r"\end{tabular}", ""])
