"""How a result shows itself in a notebook: a heading, a few sentences and the top of one table."""

from collections.abc import Iterable
from html import escape

import pandas as pd

SHOWN_ROWS, SHOWN_COLUMNS, SHOWN_SENTENCES = 8, 14, 6
_LONGEST_TEXT = 300
_URGENCY = ["violated", "certain", "failed", "not verified", "undecided", "possible", "no limit"]


def _text(value: object) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    text = "" if text in ("nan", "<NA>", "None") else text
    text = text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"
    # A notebook typesets what stands between two dollar signs, unless they are in different elements.
    return escape(text).replace("$", "<span>$</span>")


def _table(frame: pd.DataFrame) -> str:
    shown = frame.head(SHOWN_ROWS)
    shown = shown.reset_index(drop=not any(frame.index.names), allow_duplicates=True).iloc[:, :SHOWN_COLUMNS]
    head = "".join(f"<th>{_text(name)}</th>" for name in shown.columns)
    rows = ("".join(f"<td>{_text(value)}</td>" for value in row) for row in shown.itertuples(index=False))
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<table class="dataframe"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'


def card(
    heading: str, sentences: Iterable[str | None] = (), caption: str = "", frame: pd.DataFrame | None = None
) -> str:
    """Return the HTML for `_repr_html_`. All that is given is plain text, and `heading` may be a repr."""
    heading = heading[1:-1] if heading.startswith("<") else heading
    said = [sentence for sentence in sentences if sentence]
    said[SHOWN_SENTENCES:] = ["…"] * (len(said) > SHOWN_SENTENCES)
    parts = [f"<p><strong>{_text(heading)}</strong></p>", *(f"<p>{_text(sentence)}</p>" for sentence in said)]
    if frame is not None and len(frame):
        caption += f", first columns of {frame.shape[1]:,}" * (frame.shape[1] >= SHOWN_COLUMNS)
        part = f" ({SHOWN_ROWS} of {len(frame):,} rows)" * (len(frame) > SHOWN_ROWS)
        parts += [f"<p><em>{_text(caption)}</em>{part}</p>", _table(frame)]
    return f"<div>{''.join(parts)}</div>"


def urgent_first(frame: pd.DataFrame) -> pd.DataFrame:
    """Order the rows by their `status`, so that the top of a table hides no violation."""
    ranks = {status: rank for rank, status in enumerate(_URGENCY)}
    return frame.sort_values("status", key=lambda x: x.astype(object).map(ranks), kind="stable")
