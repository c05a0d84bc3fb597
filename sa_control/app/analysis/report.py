"""A run or a comparison as one self-contained page."""

from __future__ import annotations

import base64
import io
import json
from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import Any

from sa_control.app.analysis import loop_plots, plots, wording
from sa_control.app.analysis.comparison_folder import read_comparison, tables
from sa_control.core.common.errors import UsageError
from sa_control.core.common.files import PathLike, read_document, reading
from sa_control.core.common.imports import import_extra
from sa_control.core.common.own_files import write_sealed
from sa_control.core.common.withholding import settings_without_secrets
from sa_control.core.storage import layout, run_folder
from sa_control.core.storage.history import COLUMNS, NMSE, History

_LONGEST_SETTING = 500  # characters; a whole matrix among the arguments would fill the page
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem; margin: 2rem auto;
       padding: 0 1rem }
h1 { font-size: 1.5rem; overflow-wrap: anywhere } h2 { font-size: 1.1rem; margin-top: 2rem } img { width: 100% }
table { border-collapse: collapse } th { text-align: left }
td, th { padding: .2rem 1.5rem .2rem 0; border-bottom: 1px solid #e4e4e4; white-space: pre-wrap;
         overflow-wrap: anywhere; vertical-align: top }
"""


class _Page:
    """Every text is escaped here, and nowhere else."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._parts: list[str] = []
        self._title = ""

    def text(self, tag: str, *texts: str) -> None:
        self._title = self._title or texts[0]  # the first text is the heading
        self._parts += [f"<{tag}>{escape(text)}</{tag}>" for text in texts]

    def table(self, rows: wording.TextRows, header: bool = False) -> None:
        tags = ["th" if header and not index else "td" for index in range(len(rows))]
        lines = ("".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) for tag, row in zip(tags, rows, strict=True))
        self._parts.append("<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>")

    def figure(self, name: str, heading: str, figure: Any) -> None:
        image = io.BytesIO()
        figure.savefig(image, format="png")
        write_sealed(self._folder / f"{name}.png", image.getvalue())
        self.text("h2", heading)
        source = base64.b64encode(image.getvalue()).decode()
        self._parts.append(f'<img alt="{escape(heading)}" src="data:image/png;base64,{source}">')

    def settings(self, values: Mapping[str, Any]) -> None:
        self.text("h2", "Settings")
        shown = {
            name: each if isinstance(each, str) else json.dumps(each, ensure_ascii=False)
            for name, each in settings_without_secrets(dict(values)).items()  # which an earlier release has stored
        }
        self.table([[name, each[:_LONGEST_SETTING]] for name, each in shown.items()])

    def save(self) -> Path:
        head = (
            '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        )
        head += f"<title>{escape(self._title)}</title><style>{_STYLE}</style>"
        path = self._folder / "report.html"
        write_sealed(path, "\n".join([head, *self._parts, "</html>"]))
        return path


def report(folder: PathLike) -> Path:
    """Write a run or a comparison as one page that works offline. It needs the `plot` extra.

    Args:
        folder: what `out` was. report.html and its pictures are written into it.

    Returns:
        The path of the page.

    Raises:
        UsageError: if the folder holds no run or comparison, or the extra is missing.

    Example:
        >>> result = sa.tune("SA/Process-v0", seed=0, max_episodes=30, out="run")
        >>> sa.report("run").name
        'report.html'
    """
    import_extra("matplotlib", "A report", "plot")
    folder = Path(folder)
    page = _Page(folder)
    (_comparison if (folder / layout.COMPARISON).exists() else _run)(page, folder)
    return page.save()


def _comparison(page: _Page, folder: Path) -> None:
    record = read_comparison(folder)
    found = tables(record)
    rows, lines = wording.comparison(found.summary)
    page.text("h1", f"{record.name}: {', '.join(record.algos)}")
    page.table(rows, header=True)
    page.text("p", *lines)
    page.figure("curves", "Learning curves", plots.curves(found.curves, record.target))
    if found.runs["steps_to_target"].notna().any():
        page.figure("solved", "Solved", plots.share_solved(found.runs, record.settings["max_steps"]))
    page.settings({**record.settings, "algo": record.algos, "seeds": record.seeds, **record.versions})


def _run(page: _Page, folder: Path) -> None:
    checkpoint = run_folder.read_checkpoint(folder)
    metrics = checkpoint.recipe.settings.get("metrics", [])
    measures = [*metrics, *([NMSE] if NMSE in checkpoint.columns else [])]
    names = [name for name in checkpoint.columns[len(COLUMNS) :] if name not in measures]
    stored = History(names, list(dict.fromkeys(metrics)))
    stored.load(checkpoint.columns, run_folder.read_rows(folder, checkpoint), checkpoint.checks)
    if not len(stored):
        raise UsageError(f"The run in {folder} has made no update yet. Resume it first.")
    history = stored.frame()
    with reading(path := folder / layout.RESULT):
        result = read_document(path, "result", layout.VERSIONS["result"]) if path.exists() else {}
        algo = result.get("algo") or checkpoint.recipe.settings.get("algo", "your search")
        page.text("h1", f"{checkpoint.recipe.name}: {algo}")
        earlier = f", and {layout.POLICY} is still that of its earlier stop" if checkpoint.verified else ""
        unfinished = [["State", f"not finished; this is its last checkpoint{earlier}"]]
        page.table(wording.outcome(result) + wording.bookkeeping(result) if result else unfinished)
        if table := wording.loops(result):
            page.text("h2", "Margins of each loop")
            page.table(table, header=True)
        if table := wording.variants(result):
            page.text("h2", "Variants and specs")
            page.table(table, header=True)
        if table := wording.rig_episodes(result):
            page.text("h2", "Every episode on the rig")
            page.table(table, header=True)
        curvature = result.get("sensitivity") or {}
        rows, lines = wording.sensitivity(curvature) if curvature else ([], [])
    _loop(page, result)
    if curvature:
        page.text("h2", "How far each gain can move")
        page.table(rows, header=True)
        page.text("p", *lines)
    if result.get("notes"):
        page.text("h2", "Notes")
        page.text("p", *result["notes"])
    page.figure("returns", "Return", plots.returns(history, result))
    if known := [name for name in dict.fromkeys(measures) if history[name].notna().any()]:
        page.figure("metrics", "Metrics", plots.metrics(history, known))
    if (result.get("surrogate") or {}).get("rounds"):
        page.figure("promises", "The surrogate's promises", plots.promises(result["surrogate"]["rounds"]))
    if result.get("prediction"):
        heading = "The model over a real episode that it was not fitted to, up to ten steps ahead"
        page.figure("prediction", heading, plots.trajectories(result["prediction"], []))
    page.figure("sizes", "Probes and steps", plots.sizes(history))
    if names:
        page.figure("parameters", "Parameters", plots.parameters(history, names))
    if (matrix := result.get("hessian") or curvature.get("hessian")) is not None:
        page.figure("hessian", "Curvature", plots.hessian(matrix, names))
    page.settings(checkpoint.recipe.settings)


def _loop(page: _Page, result: Mapping[str, Any]) -> None:
    """Add what an engineer looks for first: the responses with the actuator, and the sensitivity."""
    traces = result.get("trajectories")
    loops = result.get("loop_curves")
    if result.get("step_responses"):
        page.figure("responses", "Set-point and load responses", loop_plots.step_responses(result["step_responses"]))
    if traces and (result.get("limits") or not result.get("step_responses")):  # which alone shows the specs
        heading = "One episode in each variant" if result.get("variant_returns") else "One episode, before and after"
        page.figure("trajectories", heading, plots.trajectories(traces, result.get("limits", [])))
    if loops:
        page.figure(
            "sensitivity", "Sensitivity", loop_plots.sensitivity(loops, result["max_sensitivity"], result["dt"])
        )
