"""A result on the terminal."""

from ghostspark.job.selection_view import show_selection
from ghostspark.job.terminal import MOST_ROWS, figures, print_table, tell, warn
from ghostspark.report import summary
from ghostspark.report.facts import variables
from ghostspark.report.sentences import leading_sets, set_sentences
from ghostspark.result import Result
from ghostspark.selection import Selection


def show(result: Result | Selection) -> None:
    show_result(result) if isinstance(result, Result) else show_selection(result)


def show_result(result: Result) -> None:
    sentences = summary(result)
    if lead := set_sentences(leading_sets(result), len(result.table)):
        tell(" ".join(sentences[: len(lead)]))
        tell("")
    shown = result.table.reindex(variables(result)).head(MOST_ROWS)
    methods = {result.method: result, **result.others}
    columns = {
        method if result.others else "relevance": figures(each.table["relevance"].reindex(shown.index))
        for method, each in methods.items()
    }
    if "share" in shown:
        columns["share"] = figures(shown["share"], ".1%")
    if "ci_low" in shown and not result.others:
        columns["95% interval"] = list(
            map("{} to {}".format, *(figures(shown[c], ".3g") for c in ("ci_low", "ci_high")))
        )
    extra = {"scaled": ".3g", "ghost_r2": ".3f", "pseudo_f": ".4g"} if not result.others else {}
    columns |= {name: figures(shown[name], form) for name, form in extra.items() if name in shown}
    for each in methods.values():
        if "q_value" in each.table:
            columns["q_value"] = figures(each.table["q_value"].reindex(shown.index), ".2g")
    error = "" if result.mspe is None else f", {result.provenance.get('error') or 'MSPE'} {result.mspe:.4g}"
    tell(f"Relevance by {', '.join(methods)}: {result.n_rows:,} rows, scorer {result.scorer}{error}")
    print_table(
        list(shown.index), columns, len(variables(result)), "relevance.csv", spare=("scaled", "ghost_r2")
    )
    if "pseudo_f" in columns and result.critical_f is not None:
        tell(f"The critical pseudo_f is {result.critical_f:.3g}. It is calibrated for least squares only.")
    _show_components(result)
    for sentence in sentences[len(lead) :]:
        tell(sentence)
    for warning in dict.fromkeys(text for each in methods.values() for text in each.warnings):
        warn(warning)


def _show_components(result: Result) -> None:
    values, vectors = result.eigenvalues, result.eigenvectors
    for component, value in values[values > 0.01 * values.sum()].head(3).items():
        loadings = vectors[component]
        leading = loadings.loc[loadings.abs().nlargest(4).index]
        parts = ", ".join(f"{name} {weight:+.2f}" for name, weight in leading.items() if abs(weight) >= 0.1)
        tell(f"Component {component}: eigenvalue {value:.4g} ({value / values.sum():.1%}); {parts}")
