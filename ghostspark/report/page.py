"""Renders a result, a selection or a comparison as HTML: a whole page, or a fragment for a notebook.

It collects the sentences, tables and figures from the other modules here, and fills the Jinja templates in
`templates/` with them.
"""

from __future__ import annotations

import base64
import io
import re
from contextlib import suppress
from datetime import datetime, timezone
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

from ghostspark.comparison import Comparison
from ghostspark.errors import counted
from ghostspark.report import facts, review, tables
from ghostspark.report.canvas import house_style
from ghostspark.report.catalogue import available, phone_figures, plot
from ghostspark.report.marks import as_html
from ghostspark.report.selection import (
    baseline_name,
    cost_name,
    has_target,
    plot_selection,
    sentences,
    steps_table,
)
from ghostspark.report.sentences import eigenvalue_steps, summary_html
from ghostspark.report.text import number, percent, readable
from ghostspark.result import Result
from ghostspark.results.combining import COMBINED
from ghostspark.results.hierarchy import ON_EVERY_ROW
from ghostspark.results.inputs import INPUTS
from ghostspark.results.performance import PERFORMANCE_ERRORS
from ghostspark.results.provenance import OUTPUT_VARIANCE, PROTECTED_GROUPS, SHARED_VARIANCE
from ghostspark.selection import Selection

# A notebook's view is cut short, so that it fits in a cell's output.
_MAX_NOTEBOOK_ROWS = 20
_MAX_NOTEBOOK_WARNINGS = 10
_MAX_SHARE_ROWS = 30
# This bounds the size of the page. The JSON file has every warning.
_MAX_WARNINGS = 100
# By method: what its confidence intervals are conditional on.
_HELD_FIXED = {
    "ghost": "the fitted model and the fitted ghosts",
    "permutation": "the fitted model and the donor rows",
    "omission": "the fitted model and its refits",
    "conditional": "the fitted model, the fitted ghosts and the donor rows",
}
_OF_A_REVIEW = (OUTPUT_VARIANCE, SHARED_VARIANCE, PROTECTED_GROUPS)
_COUNT_LABELS = {
    "rows_read": "Rows read",
    "rows_dropped": "Rows dropped",
    "rows_scored": "Rows scored",
    "rows_with_target": "Rows with a target",
}


def render_report(result: Result) -> str:
    """Return report.html, a self-contained page that makes no network requests."""
    template = _templates().get_template("report.html")
    counts = {_COUNT_LABELS.get(key, key): f"{count:,}" for key, count in result.counts.items()}
    return template.render(
        **_shared_context(result, _MAX_WARNINGS),
        variables=tables.variables(result),
        figures={kind: _svg(plot(result, kind), kind) for kind in available(result)},
        phone_figures={kind: _svg(figure, f"{kind}-phone") for kind, figure in phone_figures(result).items()},
        title="Variable relevance" if result.shapley is None else "Model review",
        shares=review.shares_table(result, _MAX_SHARE_ROWS),
        performance=tables.performance(result),
        has_interactions=result.interactions is not None and not result.interactions.empty,
        interactions=review.interactions_table(result),
        on_log_odds=facts.is_probability(result),
        proxies=review.proxy_tables(result),
        output_name=facts.output_name(result),
        steps=eigenvalue_steps(result),
        refits=tables.refits(result),
        methods=tables.methods(result),
        segments=tables.segments(result),
        outputs=tables.outputs(result),
        redundant=tables.redundant(result),
        clusters=tables.clusters(result),
        moved_rows=tables.moved_rows(result),
        odd_rows=tables.odd_rows(result),
        uses_donors=facts.uses_donors(result),
        column_notes=tables.column_notes(result),
        counts=tables.described(counts or {"Rows scored": f"{result.n_rows:,}"}),
        provenance=tables.described(_provenance(result)),
        settings=tables.described(result.settings),
        created=_created(result),
        has_intervals=facts.has_column(result, "ci_low"),
        has_exact_f=facts.first_with_column(result, "train_f") is not None,
    )


def render_notebook(result: Result) -> str:
    """Return a compact HTML fragment, with no script and with styles that apply only inside it."""
    template = _templates().get_template("notebook.html")
    return template.render(
        **_shared_context(result, _MAX_NOTEBOOK_WARNINGS),
        variables=tables.variables(result, _MAX_NOTEBOOK_ROWS),
        shares=review.shares_table(result, _MAX_NOTEBOOK_ROWS),
        curves=_png(plot(result, "curves")) if "curves" in available(result) else None,
        interactions=review.interactions_table(result),
        proxies=review.proxy_tables(result),
    )


def render_selection(selection: Selection, is_page: bool) -> str:
    """Return selection.html if `is_page`, and otherwise the fragment for a notebook."""
    baseline, cost = readable(baseline_name(selection)), cost_name(selection)
    headline = [
        counted(selection.n_rows, "row"),
        f"{baseline[0].upper()}{baseline[1:]} {number(selection.loss)}",
    ]
    common = {
        "headline": headline,
        "sentences": as_html(sentences(selection)),
        "path": steps_table(selection.path, cost, tables.MAX_ROWS if is_page else _MAX_NOTEBOOK_ROWS),
        **_warnings_context(selection.warnings, _MAX_WARNINGS),
    }
    if not is_page:
        return _templates().get_template("notebook_selection.html").render(common)
    return (
        _templates()
        .get_template("selection.html")
        .render(
            common,
            title="Variable selection",
            has_target=has_target(selection),
            n_rows=f"{selection.n_rows:,}",
            subject=subject_of(selection),
            created=_created(selection),
            figure=_svg(plot_selection(selection), "selection"),
            needed=steps_table(selection.needed, cost, tables.MAX_ROWS),
            settings=tables.described(selection.settings),
            provenance=tables.described(_provenance(selection)),
        )
    )


def render_comparison(comparison: Comparison, is_page: bool) -> str:
    """Return compare.html if `is_page`, and otherwise the fragment for a notebook."""
    common = {
        "headline": [f"Change in relevance by the {comparison.method} method"],
        "sentences": [
            readable(text, tables.MAX_TEXT_LENGTH)
            for text in [*comparison.verdict, *comparison.summary()][:_MAX_WARNINGS]
        ],
        "changes": tables.changes(comparison.table, tables.MAX_ROWS if is_page else _MAX_NOTEBOOK_ROWS),
    }
    notes = _warnings_context(comparison.notes, _MAX_WARNINGS)
    if not is_page:
        return _templates().get_template("notebook_comparison.html").render(common | notes)
    return (
        _templates()
        .get_template("comparison.html")
        .render(
            common,
            title="Two models compared" if comparison.verdict else "Two runs compared",
            subject="",
            created="",
            warnings=[],
            notes=notes["warnings"],
            performance=tables.performances(*comparison.performance) if comparison.performance else None,
        )
    )


@cache
def _templates() -> Environment:
    return Environment(
        loader=PackageLoader("ghostspark.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _shared_context(result: Result, max_warnings: int) -> dict[str, object]:
    """Return the template variables that a result's page and its notebook fragment share."""
    warnings = list(dict.fromkeys(text for run in facts.method_results(result) for text in run.warnings))
    headline = [f"{result.method.capitalize()} method"] * (result.shapley is None)
    headline += [counted(len(result.table), "variable"), counted(result.n_rows, "row")]
    return {
        "method": result.method,
        "subject": subject_of(result),
        "headline": headline,
        "sentences": summary_html(result),
        **_warnings_context(warnings, max_warnings),
        "held_fixed": _held_fixed(result),
    }


def subject_of(result: Result | Selection) -> str:
    """Return the subtitle "<model> predicting <target>", or as much of it as is known."""
    subject = [result.provenance.get("model"), ", ".join(result.settings.get("target", []))]
    return " predicting ".join(readable(part, 80) for part in subject if part) if subject[0] else ""


def _warnings_context(warnings: list[str], limit: int) -> dict[str, object]:
    """Return the template variables for the first `limit` warnings, and the count of all."""
    return {
        "warnings": [readable(text, tables.MAX_TEXT_LENGTH) for text in warnings[:limit]],
        "warning_count": len(warnings),
    }


def _held_fixed(result: Result) -> str | None:
    """Return the phrase that completes "Intervals are conditional on ...". Combined results have none."""
    if COMBINED in result.provenance:
        return None
    # With donors, the intervals also cover the error of fitting the ghosts.
    covers_ghost_fit = facts.uses_donors(result) and result.method in ("ghost", "conditional")
    return "the fitted model" if covers_ghost_fit else _HELD_FIXED[result.method]


def _provenance(result: Result | Selection) -> dict[str, object]:
    """Return the facts for the page's "Provenance" list, keyed by their labels."""
    entries = dict(result.provenance)
    if isinstance(result, Result):
        entries |= {"scorer": result.scorer, "why no shortcut": result.scorer_reason}
    for name in ("dataset", "array_columns", ON_EVERY_ROW, INPUTS, PERFORMANCE_ERRORS, *_OF_A_REVIEW):
        entries.pop(name, None)  # These are for programs, and may list every column.
    if isinstance(entries.get("seconds"), int | float):
        entries["seconds"] = number(entries["seconds"])
    if isinstance(result, Result) and result.precision is not None:
        entries["precision reached"] = percent(result.precision, 1)
    return {key.replace("_", " ").capitalize(): value for key, value in entries.items()}


def _created(result: Result | Selection) -> str:
    """Return when the result was made, as text, or "" if no valid time was recorded."""
    with suppress(KeyError, ValueError):
        moment = datetime.fromisoformat(str(result.provenance["created"]).replace("Z", "+00:00"))
        if moment.tzinfo:
            return f"{moment.astimezone(timezone.utc):%Y-%m-%d %H:%M} UTC"
        return f"{moment:%Y-%m-%d %H:%M}"
    return ""


def _png(figure: Figure) -> str:
    """Return the figure as the source of an image, which no notebook's sanitiser takes apart."""
    with house_style():
        figure.savefig(image := io.BytesIO(), format="png", dpi=130)
    return f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"


def _svg(figure: Figure, kind: str) -> Markup:
    """Return the figure as inline SVG.

    Labels stay text, so that the browser can search them and display any alphabet in its own fonts.
    """
    file = io.StringIO()
    with house_style(settings={"svg.fonttype": "none", "svg.hashsalt": kind}):
        figure.savefig(
            file, format="svg", dpi=144, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
        )
    svg = file.getvalue()
    # In a page, the figure's style sheet would apply everywhere, and its groups' ids would repeat.
    svg = re.sub(r"<style.*?</style>", "", svg[svg.index("<svg") :], flags=re.DOTALL)
    svg = re.sub(r'<g id="[^"]*"', "<g", svg)
    return Markup(re.sub(r">\s+<", "><", svg))
