"""A run or a comparison as one self-contained page."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sa_control.app.analysis import loop_plots, plots, wording
from sa_control.app.analysis.page import Page
from sa_control.core.common.errors import UsageError
from sa_control.core.common.files import PathLike, read_document, reading
from sa_control.core.common.imports import import_extra
from sa_control.core.storage import layout, run_folder
from sa_control.core.storage.history import COLUMNS, NMSE, History


def report(folder: PathLike) -> Path:
    """Write a run or a comparison as one page that works offline. It needs the `plot` extra.

    Args:
        folder: what `out` was. report.html and its pictures are written into it. A study also gets its figures as
            PDF and SVG, and its tables as Markdown and LaTeX.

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
    page = Page(folder)
    if (folder / layout.COMPARISON).exists():
        from sa_control.app.study.report import add_study  # which loads SciPy's statistics

        add_study(page, folder)
    else:
        _run(page, folder)
    return page.save()


def _run(page: Page, folder: Path) -> None:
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
        if table := wording.before_and_after(result):
            page.text("h2", "Before and after")
            page.table(table, header=True)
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
    if result.get("accuracy"):
        page.text("h2", "Where the model is right and wrong")
        page.table(wording.accuracy_rows(result["accuracy"]), header=True)
        page.text("p", "On steps that it was not trained on. Noise counts as missed, since no model can know it.")
    page.figure("sizes", "Probes and steps", plots.sizes(history))
    if names:
        page.figure("parameters", "Parameters", plots.parameters(history, names))
    if (matrix := result.get("hessian") or curvature.get("hessian")) is not None:
        page.figure("hessian", "Curvature", plots.hessian(matrix, names))
    page.settings(checkpoint.recipe.settings)


def _loop(page: Page, result: Mapping[str, Any]) -> None:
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
