"""One offline HTML page for a study's findings."""

import base64
import hashlib
import io
import platform
from collections.abc import Mapping, Sequence
from html import escape
from importlib import metadata, resources

import matplotlib as mpl

from affineflow import __version__
from affineflow.report.drawing import any_script
from affineflow.report.findings import Conclusion, Findings, Picture, Table, cells, is_numeric
from affineflow.storage import PathLike, written_whole

PAGE_ROWS = 20
MOST_ROWS = 20_000
_SHORT_TEXT = 28
_PACKAGES = ("pandapower", "numpy", "scipy", "pandas", "numba")


def write_page(
    path: PathLike,
    title: str,
    sections: Sequence[Findings],
    inputs: Mapping[str, object],
    *,
    scope: str,
    source: str = "",
) -> None:
    """Write the verdicts, then each section's pictures and tables, then the inputs, a study file and the versions."""
    style, script = (resources.files(__package__).joinpath(name).read_text("utf-8") for name in ("page.css", "page.js"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    links = [f'<a href="#part-{at}">{escape(section.kind)}</a>' for at, section in enumerate(sections)]
    versions = {"affineflow": __version__, "Python": platform.python_version()}
    versions |= {package: metadata.version(package) for package in _PACKAGES}
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{style}</style></head><body><h1>{escape(title)}</h1>",
        *(_verdict(section.verdict, section.kind if len(sections) > 1 else "") for section in sections),
        f'<p class="note">{escape(scope)}</p>',
        f'<nav>{"".join(links)}<a href="#inputs">Inputs</a><a href="#versions">Versions</a></nav>',
        *(_section(at, section) for at, section in enumerate(sections)),
        f'<h2 id="inputs">Inputs</h2>{_facts(inputs)}',
        f"<h3>Study file</h3><pre>{escape(source)}</pre>" * bool(source),
        f'<h2 id="versions">Versions</h2>{_facts(versions)}',
        f"<script>{script}</script></body></html>\n",
    ]
    with written_whole(path) as temporary:
        temporary.write_text("\n".join(parts), encoding="utf-8", errors="replace", newline="\n")


def _verdict(verdict: Conclusion, kind: str) -> str:
    reasons = "".join(f"<li>{escape(reason)}</li>" for reason in verdict.reasons)
    subject = f" <small>{escape(kind)}</small>" * bool(kind)
    return (
        f'<section class="verdict {verdict.status}"><h2>{escape(verdict.word)}{subject}</h2>'
        f"<p>{escape(verdict.headline)}</p><ul>{reasons}</ul></section>"
    )


def _section(at: int, findings: Findings) -> str:
    tables = [_table(table) for table in findings.tables if len(table.frame)]
    return "\n".join([f'<h2 id="part-{at}">{escape(findings.kind)}</h2>', *map(_picture, findings.pictures), *tables])


def _picture(picture: Picture) -> str:
    """As SVG with its text left as text, so that the browser's fonts draw names in any script."""
    image = io.BytesIO()
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "affineflow"}), any_script():
        picture.draw().savefig(image, format="svg", dpi=150, metadata={"Date": None})
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(picture.description)}" src="data:image/svg+xml;base64,{data}">'


def _table(table: Table) -> str:
    frame = table.frame.head(MOST_ROWS)
    texts = cells(Table(table.title, frame, decimals=table.decimals))
    longest = {at: max(len(row[at]) for row in texts) for at in range(frame.shape[1])}
    kinds = {
        at: "number" if is_numeric(frame.iloc[:, at]) else "text long" if length > _SHORT_TEXT else "text"
        for at, length in longest.items()
        if length
    }
    head = "".join(
        f'<th scope="col" class="{kind}"><button>{_breakable(frame.columns[at])}</button></th>'
        for at, kind in kinds.items()
    )
    starts = {at: "<td>" if kind == "number" else f'<td class="{kind}">' for at, kind in kinds.items()}
    rows = "\n".join(
        f"<tr{' hidden' * (number >= PAGE_ROWS)}>"
        + "".join(f"{start}{escape(row[at])}</td>" for at, start in starts.items())
        + "</tr>"
        for number, row in enumerate(texts)
    )
    note = table.note + f" The first {MOST_ROWS:,} of {len(table.frame):,} rows." * (len(table.frame) > MOST_ROWS)
    return (
        f'<section class="table" data-rows="{PAGE_ROWS}"><h3>{escape(table.title)}</h3>'
        + f'<p class="note">{escape(note)}</p>' * bool(note)
        + f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table></div></section>'
    )


def _breakable(name: object) -> str:
    return escape(str(name)).replace("_", "_<wbr>")


def _facts(facts: Mapping[str, object]) -> str:
    items = (f"<dt>{escape(name)}</dt><dd>{escape(str(value))}</dd>" for name, value in facts.items())
    return f"<dl>{''.join(items)}</dl>"
