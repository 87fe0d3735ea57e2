"""A summary as plain text, HTML or LaTeX. Labels stay text in each."""

from html import escape
from typing import Any

import pandas as pd

_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"[": "{[}", "]": "{]}", "<": "$<$", ">": "$>$", "|": "$|$", "*": "{*}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
)
# A larger number, such as the ratio of a coefficient that runs off, is written with an exponent.
_LARGE = 1e6


def _cell(value: Any, column: Any, decimals: int) -> str:
    if isinstance(value, str):
        return value
    if column == "p" and value < (smallest := 0.5 * 10.0**-decimals):
        return f"<{smallest:g}"
    return "NaN" if pd.isna(value) else f"{value:.{decimals}{'f' if abs(value) < _LARGE else 'e'}}"


def _html_facts(facts: dict[str, Any]) -> str:
    rows = (f"<tr><th>{escape(k)}</th><td>{escape(str(v))}</td></tr>" for k, v in facts.items())
    return "\n".join(["<table>", *rows, "</table>"]) if facts else ""


def _latex(cells: pd.DataFrame) -> str:
    def line(values: Any) -> str:
        return " & ".join(str(value).translate(_LATEX) for value in values) + r" \\"

    flat, layout = cells.reset_index(), "l" * cells.index.nlevels + "r" * cells.shape[1]
    body = map(line, flat.to_numpy())
    return "\n".join(
        [rf"\begin{{tabular}}{{{layout}}}", line(flat.columns), r"\hline", *body, r"\end{tabular}"]
    )


def printed(
    style: str,
    title: str,
    heading: dict[str, Any],
    table: pd.DataFrame,
    footer: dict[str, Any],
    decimals: int,
) -> str:
    """As in lifelines, the style "latex" has only the table."""
    texts = {name: [_cell(value, name, decimals) for value in own] for name, own in table.items()}
    cells = pd.DataFrame(texts, table.index)
    if style == "latex":
        return _latex(cells)
    if style == "html":
        with pd.option_context("display.max_colwidth", None):
            parts = [_html_facts(heading), cells.to_html(), _html_facts(footer)]
        return "\n".join([f"<p>{escape(title)}</p>", *parts])
    width = max(map(len, heading), default=0)
    lines = [title, *(f"{name:>{width}} = {value}" for name, value in heading.items())]
    lines += ["---", cells.to_string(), *["---"] * bool(footer)]
    return "\n".join(lines + [f"{name} = {value}" for name, value in footer.items()])
