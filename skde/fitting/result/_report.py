"""The report of a fit, as text and as HTML."""

from __future__ import annotations

import html
import math

import numpy as np

from ._numbers import FitNumbers

_HEADS = ("", "value", "error", "")
_ON_BOUND = 1e-3  # of a standard error
_STRONG, _MOST_PAIRS = 0.9, 3  # the correlations that are named
_PLAIN_DECADES = range(-4, 7)  # of numbers that are written without an exponent


def as_text(fit: FitNumbers) -> str:
    rows = [_HEADS, *_rows(fit)]
    name, value, error, _ = (max(map(len, column)) for column in zip(*rows))
    table = [f"  {a:<{name}}  {b:>{value}}  {c:>{error}}  {d}".rstrip() for a, b, c, d in rows]
    return "\n".join([_title(fit), *table, *_lines(fit)])


def as_html(fit: FitNumbers) -> str:
    def row(cells: tuple[str, ...], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(row(cells, "td") for cells in _rows(fit))
    table = (
        f"<table><caption>{html.escape(_title(fit))}</caption>"
        f"<thead>{row(_HEADS, 'th')}</thead><tbody>{body}</tbody></table>"
    )
    lines = "<br>".join(map(html.escape, _lines(fit)))
    # The class keeps a notebook from reading a name as TeX.
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}<p>{lines}</p></div>'


def _title(fit: FitNumbers) -> str:
    name = "a model" if fit.model_name == "<lambda>" else fit.model_name
    return f"Fit of {name} to {len(fit.residuals)} observations"


def _rows(fit: FitNumbers) -> list[tuple[str, str, str, str]]:
    rows = []
    for (name, error), value, (low, high) in zip(fit.errors.items(), fit.x, fit.bounds):
        near = _ON_BOUND * error if 0 < error < math.inf else 0.0
        notes = {
            "on its lower bound": value - low <= near,
            "on its upper bound": high - value <= near,
            "not identified": error == math.inf and (fit.degrees_of_freedom or fit.absolute_sigma),
            "error not measured": math.isnan(error),
        }
        note = "fixed" if low == high else ", ".join(text for text, holds in notes.items() if holds)
        rows.append((name, *_rounded(float(value), error), note))
    return rows


def _rounded(value: float, error: float) -> tuple[str, str]:
    """Write an error to two digits, and its value to the same place."""
    if not 1e-12 * abs(value) < error < math.inf:
        return f"{value:.7g}", f"{error:.2g}"
    last, first = (math.floor(math.log10(number)) for number in (error, max(abs(value), error)))
    if first in _PLAIN_DECADES and last < 3:
        places = max(1 - last, 0)
        return f"{value:.{places}f}", f"{error:.{places}f}"
    digits = math.floor(math.log10(abs(value))) - last + 1 if value else 0
    return f"{value:.{max(digits, 0)}e}", f"{error:.1e}"


def _lines(fit: FitNumbers) -> list[str]:
    lines = [
        f"chi2 {fit.chi2:.5g}, reduced {fit.reduced_chi2:.4g} ({fit.degrees_of_freedom} degrees of "
        f"freedom), R2 {fit.r2:.5f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}"
    ]
    correlation = np.nan_to_num(np.triu(fit.correlation, 1))
    pairs = sorted(
        np.argwhere(np.abs(correlation) > _STRONG), key=lambda ij: -abs(correlation[*ij])
    )
    named = [f"{fit.names[i]} and {fit.names[j]} ({correlation[i, j]:.3f})" for i, j in pairs]
    if named:
        more = f", and {len(named) - _MOST_PAIRS} more" * (len(named) > _MOST_PAIRS)
        lines.append(f"Strongly correlated: {', '.join(named[:_MOST_PAIRS])}{more}.")
    if not fit.residuals_are_noise:
        lines.append("The residuals show a pattern or outliers, so the errors may be too small.")
    return [*lines, fit.message]
