"""report.html: one file with no script and no outside reference. All text in it is escaped."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from lsketch.evaluation.figures import Picture
from lsketch.evaluation.results import Results, legend, sections

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>lsketch report</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { padding: .3rem .9rem; text-align: right; border-bottom: 1px solid #d8dee4; }
th:first-child, td:first-child { text-align: left; }
tbody tr:first-child { font-weight: 600; background: #eef5ff; }
img { max-width: 100%; }
.caption { color: #57606a; font-size: .9rem; }
.note { background: #fff8e1; border-left: 4px solid #e0a800; padding: .5rem .8rem; }
</style>
<h1>lsketch report</h1>"""


def render(grid: Sequence[Results], pictures: Iterable[Picture]) -> str:
    """The page for one run: a table for each (k, m) in `grid`, then the pictures."""
    first = grid[0]
    parts = [_HEAD, _element("p", f"Data: {first['data']['source']}")]
    parts += [_element("p", note, "note") for note in [*first["data"]["notes"], *first["warnings"]]]
    for title, (header, *rows), remarks in (section for results in grid for section in sections(results)):
        body = "".join(_row("td", row) for row in rows)
        parts.append(_element("h2", title))
        parts.append(
            f'<div class="table"><table><thead>{_row("th", header)}</thead><tbody>{body}</tbody></table></div>'
        )
        parts += [_element("p", remark) for remark in remarks]
    parts.append(
        _element("p", f"{legend(first)} Offline is the time to learn; online, to solve one matrix.", "caption")
    )
    for title, caption, png in pictures:
        image = f'<img alt="{escape(title)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
        parts += [_element("h2", title), image, _element("p", caption, "caption")]
    return "\n".join([*parts, "</html>\n"])


def _element(tag: str, text: str, style: str | None = None) -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{escape(text)}</{tag}>"


def _row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(_element(tag, cell) for cell in cells)}</tr>"
