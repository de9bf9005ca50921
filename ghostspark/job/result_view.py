"""Prints a `Result` on the terminal at the end of a job."""

from ghostspark.job.selection_view import show_selection
from ghostspark.job.terminal import MAX_TABLE_ROWS, format_numbers, print_prose, print_table, print_warning
from ghostspark.report import summary
from ghostspark.report.facts import method_results, shares_alone, variables
from ghostspark.report.marks import as_text
from ghostspark.report.performance import loss_name
from ghostspark.report.sentences import leading_sets, set_sentences
from ghostspark.result import Result
from ghostspark.selection import Selection

# Round choices that keep the list of components to a few short lines.
_MAX_COMPONENTS = 3
_MIN_EIGENVALUE_SHARE = 0.01
_MAX_LOADINGS = 4
_MIN_ABS_LOADING = 0.1


def show(result: Result | Selection) -> None:
    if isinstance(result, Selection):
        show_selection(result)
    elif result.shapley is None:
        show_result(result)
    else:
        show_review(result)


def show_review(result: Result) -> None:
    """Print the summary in words, each variable's share, and the warnings."""
    assert result.shapley is not None
    for sentence in summary(result):
        print_prose(sentence)
    print_prose("")
    shown = result.shapley.head(MAX_TABLE_ROWS)
    ends = (format_numbers(shown[name], ".1%") for name in ("ci_low", "ci_high"))
    columns = {
        "share": format_numbers(shown["share"], ".1%"),
        "95% interval": list(map("{} to {}".format, *ends)),
        "alone": format_numbers(shares_alone(result).reindex(shown.index), ".1%"),
    }
    print_table(list(shown.index), columns, len(result.shapley), "shapley.csv")
    print_prose(
        "Both figures are shares of the variance of the model's output. 'Alone' is the part that no other "
        "variable could supply."
    )
    for warning in dict.fromkeys(text for run in method_results(result) for text in run.warnings):
        print_warning(warning)


def show_result(result: Result) -> None:
    """Print the most relevant variables, the leading components, the summary in words and the warnings.

    With several methods, the table has a relevance column for each in place of the intervals and diagnostics.
    """
    sentences = summary(result)
    # The summary opens with any sentences on sets of related variables. Those go above the table.
    if opening := set_sentences(leading_sets(result), len(result.table)):
        print_prose(" ".join(sentences[: len(opening)]))
        print_prose("")
    shown = result.table.reindex(variables(result)).head(MAX_TABLE_ROWS)
    methods = {result.method: result, **result.others}
    columns = {
        method if result.others else "relevance": format_numbers(each.table["relevance"].reindex(shown.index))
        for method, each in methods.items()
    }
    if "share" in shown:
        columns["share"] = format_numbers(shown["share"], ".1%")
    if "ci_low" in shown and not result.others:
        columns["95% interval"] = list(
            map("{} to {}".format, *(format_numbers(shown[c], ".3g") for c in ("ci_low", "ci_high")))
        )
    extra = {"scaled": ".3g", "ghost_r2": ".3f", "pseudo_f": ".4g"} if not result.others else {}
    columns |= {name: format_numbers(shown[name], form) for name, form in extra.items() if name in shown}
    for each in methods.values():
        if "refit_loss" in each.table:
            columns["refit_loss"] = format_numbers(each.table["refit_loss"].reindex(shown.index), ".3g")
        if "q_value" in each.table:
            columns["q_value"] = format_numbers(each.table["q_value"].reindex(shown.index), ".2g")
    error = "" if result.mspe is None else f", {result.provenance.get('error') or 'MSPE'} {result.mspe:.4g}"
    print_prose(f"Relevance by {', '.join(methods)}: {result.n_rows:,} rows, scorer {result.scorer}{error}")
    print_table(
        list(shown.index), columns, len(variables(result)), "relevance.csv", droppable=("scaled", "ghost_r2")
    )
    if "refit_loss" in columns and result.performance:
        (loss,) = as_text([loss_name(result.performance)])
        print_prose(f"refit_loss is how much a refit without the variable would add to the {loss}.")
    if "pseudo_f" in columns and result.critical_f is not None:
        print_prose(
            f"The critical pseudo_f is {result.critical_f:.3g}. It is calibrated for least squares only."
        )
    _show_components(result)
    for sentence in sentences[len(opening) :]:
        print_prose(sentence)
    for warning in dict.fromkeys(text for each in methods.values() for text in each.warnings):
        print_warning(warning)


def _show_components(result: Result) -> None:
    """Print the largest eigenvalues of the relevance matrix, each with its eigenvector's largest loadings."""
    values, vectors = result.eigenvalues, result.eigenvectors
    largest = values[values > _MIN_EIGENVALUE_SHARE * values.sum()].head(_MAX_COMPONENTS)
    for component, value in largest.items():
        loadings = vectors[component]
        leading = loadings.loc[loadings.abs().nlargest(_MAX_LOADINGS).index]
        parts = ", ".join(
            f"{name} {weight:+.2f}" for name, weight in leading.items() if abs(weight) >= _MIN_ABS_LOADING
        )
        print_prose(f"Component {component}: eigenvalue {value:.4g} ({value / values.sum():.1%}); {parts}")
