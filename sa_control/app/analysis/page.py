"""One self-contained HTML page."""

from __future__ import annotations

import base64
import io
import json
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from sa_control.app.analysis import wording
from sa_control.core.common.own_files import write_sealed
from sa_control.core.common.withholding import settings_without_secrets

_LONGEST_SETTING = 500  # characters; a whole matrix among the arguments would fill the page
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem; margin: 2rem auto;
       padding: 0 1rem }
h1 { font-size: 1.5rem; overflow-wrap: anywhere } h2 { font-size: 1.1rem; margin-top: 2rem } img { width: 100% }
table { border-collapse: collapse } th { text-align: left }
td, th { padding: .2rem 1.5rem .2rem 0; border-bottom: 1px solid #e4e4e4; white-space: pre-wrap;
         overflow-wrap: anywhere; vertical-align: top } td:first-child { overflow-wrap: break-word }
"""


class Page:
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

    def figure(self, name: str, heading: str, figure: Any, also_as: Sequence[str] = ()) -> None:
        """Show a figure, and write it as a PNG and in any other formats."""
        for ending in also_as:
            drawing = io.BytesIO()
            figure.savefig(drawing, format=ending)
            write_sealed(self._folder / f"{name}.{ending}", drawing.getvalue())
        image = io.BytesIO()
        figure.savefig(image, format="png")
        write_sealed(self._folder / f"{name}.png", image.getvalue())
        self.text("h2", heading)
        source = base64.b64encode(image.getvalue()).decode()
        self._parts.append(f'<img alt="{escape(heading)}" src="data:image/png;base64,{source}">')

    def settings(self, values: Mapping[str, Any], heading: str = "Settings") -> None:
        self.text("h2", heading)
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
