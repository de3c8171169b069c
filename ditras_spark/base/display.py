"""How our objects look in a notebook. Every text is escaped, since it may be a user's."""

from collections.abc import Mapping
from html import escape

import pandas as pd

SHOWN_ROWS = 5


def card_html(title: str, facts: Mapping[str, str], tables: Mapping[str, pd.DataFrame]) -> str:
    """A title, a line for each fact, and each table under its caption."""
    lines = "".join(
        f'<tr><th style="text-align: left">{_text(name)}</th>'
        f'<td style="text-align: left">{_text(value)}</td></tr>'
        for name, value in facts.items()
    )
    parts = [f"<p><strong>{_text(title)}</strong></p>", f"<table>{lines}</table>"]
    for caption, table in tables.items():
        rows = table.to_html(escape=True, border=0, na_rep="", index=_has_labels(table))
        parts += [f"<p>{_text(caption)}</p>", rows]
    # These classes keep a notebook from reading text between dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _text(value: object) -> str:
    return escape(str(value))


def _has_labels(table: pd.DataFrame) -> bool:
    return table.index.names != [None] or not pd.api.types.is_integer_dtype(table.index)
