"""Writes the summary sentences that open the report, the notebook's view and the command's output.

Each `_describe_*` function covers one topic, and most return nothing if there is nothing to say. A review
has its own, in `review.py`. No sentence advises dropping a variable, since relevance is measured with all the
others in place. All shares are of the output's variance, or of the total relevance where an early result does
not record that.
"""

from __future__ import annotations

import math

import pandas as pd
from markupsafe import Markup

from ghostspark.errors import counted
from ghostspark.report import facts
from ghostspark.report.marks import as_html, as_text, marked, marked_names
from ghostspark.report.performance import describe_leak, describe_performance, describe_refits
from ghostspark.report.review import review_sentences
from ghostspark.report.text import level, listed, number, percent
from ghostspark.result import Result
from ghostspark.results.combining import COMBINED
from ghostspark.results.hierarchy import named_sets
from ghostspark.stats.set_tree import Node
from ghostspark.table.layout import DROPPED

# The summary counts the variables that hold this share of the total relevance: a round figure for "most".
_CONCENTRATION_SHARE = 0.9
# The limits below keep the summary short. The report's tables have the rest.
_MAX_TOP_VARIABLES = 3
_MAX_DESCRIBED_SETS = 2
_MAX_NAMES_PER_SET = 6
# A share of the variance up to this is 100 % within its noise.
_MIN_EXCESS = 1.05

# By method: how a sentence describes the change that is made to a variable.
_CHANGE_PHRASES = {
    "ghost": "Replacing {} by its ghost, the best guess from the other variables,",
    "permutation": "Shuffling {} across the rows",
    "omission": "Refitting the model without {}",
    "conditional": "Redrawing {} given the other variables",
}
_DONOR_PHRASE = "Averaging over the values that {} has in similar rows"


def summary(result: Result) -> list[str]:
    """Return what the result says, in a few sentences of plain text."""
    return as_text(_sentences(result))


def summary_html(result: Result) -> list[Markup]:
    return as_html(_sentences(result))


def leading_sets(result: Result) -> list[Node]:
    """Return the sets of variables that matter far more together than alone, which open the summary.

    Sets are measured with ghosts, so only the ghost and conditional methods have any.
    """
    return named_sets(result) if result.method in ("ghost", "conditional") else []


def _sentences(result: Result) -> list[str]:
    """Return all of the summary's sentences in order, with their names still marked."""
    sentences = _of_relevance(result) if result.shapley is None else _of_review(result)
    if count := result.provenance.get(COMBINED):
        sentences.append(f"These are the means of {count} results, and the intervals cover retraining too.")
    return [sentence for sentence in (*sentences, _describe_unranked(result)) if sentence]


def _of_review(result: Result) -> list[str | None]:
    return [*review_sentences(result), _describe_segments(result), _describe_sampling(result)]


def _of_relevance(result: Result) -> list[str | None]:
    leading = leading_sets(result)
    redundancy = _describe_redundancy(result, leading)
    sentences: list[str | None] = [*set_sentences(leading, len(result.table))]
    if not facts.has_effects(result):
        nothing = "Every relevance is 0: no variable, replaced on its own, changes the model's output."
        sentences += [nothing, *redundancy, _describe_other_methods(result)]
    else:
        leaders = ("One at a time, " if leading and len(result.table) > 1 else "") + _describe_top(result)
        sentences += [
            leaders,
            _describe_poor_ghosts(result),
            _describe_excess(result),
            _describe_effect_size(result),
            _describe_concentration(result),
            *redundancy,
        ]
        sentences += [
            _describe_test(result),
            _describe_other_methods(result),
            _describe_segments(result),
            _describe_sampling(result),
        ]
    return [
        *sentences,
        describe_performance(result.performance),
        *describe_refits(result),
        describe_leak(result),
    ]


def set_sentences(leading: list[Node], n_variables: int) -> list[str]:
    """Return a sentence for each set, on its share of the output's variance together and one at a time."""

    def shares(node: Node) -> tuple[str, str]:
        separate_share = node.of_variance * node.sum_of_members / node.relevance
        return "about all" if node.of_variance > 0.995 else percent(node.of_variance), percent(
            separate_share, int(separate_share < 0.1)
        )

    def names(node: Node) -> str:
        if len(node.variables) == n_variables > _MAX_NAMES_PER_SET:
            return f"The {n_variables:,} variables"
        return marked_names(
            node.variables if len(node.variables) <= _MAX_NAMES_PER_SET else node.by_relevance,
            _MAX_NAMES_PER_SET,
        )

    if not leading:
        return []
    first, *others = leading
    together, separate = shares(first)
    sentences = [
        f"{names(first)} matter most as a set: together they carry {together} of the "
        f"variance of the model's output, but only {separate} one at a time, since they stand in for each "
        "other."
    ]
    sentences += [
        "Likewise {} carry {} together, and {} one at a time.".format(names(node), *shares(node))
        for node in others
    ]
    return sentences


def eigenvalue_steps(result: Result) -> str:
    """Return the caption that says how many eigenvectors are worth reading."""
    if not (steps := facts.eigenvalue_steps(result)):
        return "No gap between log eigenvalues stands out, so none says how many eigenvectors to read."
    first = counted(steps[0], "eigenvector").removeprefix("1 ")
    share = percent(facts.eigenvalue_shares(result)[: steps[0]].sum())
    others = [f"{step:,}" for step in steps[1:]]
    later = f" There is also such a gap after number {listed(others)}." if others else ""
    return (
        f"Read the first {first}, with {share} of the "
        f"total: the gap to the next log eigenvalue is an outlier among all such gaps.{later}"
    )


def _describe_top(result: Result) -> str:
    """Name the most relevant variables, with their shares of the total relevance."""
    values = facts.relevances(result)
    if len(values) == 1:
        return f"The only variable, {marked(values.index[0])}, has a relevance of {number(values.iloc[0])}."
    shares, base = values / values.sum(), "the total"
    if facts.output_variance(result):
        shares, base = facts.shares_alone(result), "the variance of the model's output"
    sentence = (
        f"{marked(shares.index[0])} is the most relevant variable, with {percent(shares.iloc[0])} of {base}"
    )
    followers = [
        f"{marked(name)} ({percent(share)})"
        for name, share in shares.iloc[1:_MAX_TOP_VARIABLES].items()
        if share > 1e-12
    ]
    sentence += f", followed by {listed(followers)}." if followers else "."
    table = result.table
    if facts.has_column(result, "ci_low") and table["ci_low"].iloc[0] <= table["ci_high"].iloc[1]:
        sentence += " The intervals of the first two overlap, so other rows could reverse their order."
    return sentence


def _describe_poor_ghosts(result: Result) -> str | None:
    """Name the variables whose relevance the checks found to be overstated by a poor ghost."""
    poor = [name for name in result.table.index if "poor ghost" in result.doubts.get(name, ())]
    if not poor or result.method != "ghost":
        return None
    names = marked_names(poor)
    return f"Poor ghosts overstate {names}, so the ranking may be wrong. Run it again with ghost='auto'."


def _describe_excess(result: Result) -> str | None:
    """Say that a variable or a set has more than the whole variance, which no good ghost would give it."""
    variance, sets = facts.output_variance(result), result.hierarchy
    if result.method != "ghost" or facts.uses_donors(result) or not variance:
        return None
    frame = (
        result.table.assign(variables=pd.Series({n: (n,) for n in result.table.index}))
        if sets is None
        else sets
    )
    if (excess := frame[frame["relevance"] > _MIN_EXCESS * variance]).empty:
        return None
    worst = excess.iloc[int(excess["relevance"].argmax())]
    is_all = len(worst["variables"]) == len(result.table) > 1
    names = "all the variables together" if is_all else marked_names(worst["variables"])
    return (
        f"The share of {names} is {percent(worst['relevance'] / variance)}. One above 100\u00a0% is a "
        "sign of poor ghosts, which ghost='auto' avoids."
    )


def _describe_unranked(result: Result) -> str | None:
    """Name the inputs that the model reads but that this method could not replace."""
    names = [name for name, why in result.passed_through.items() if why != DROPPED]
    if not names:
        return None
    verb, them = ("is", "it") if len(names) == 1 else ("are", "them")
    elsewhere = [run.method for run in result.others.values() if set(names) & set(run.table.index)]
    see = f" See the {listed(elsewhere)} method." if elsewhere else ""
    return f"{marked_names(names)} {verb} not ranked, though the model reads {them} and may need {them}.{see}"


def _describe_effect_size(result: Result) -> str:
    """Say how far replacing the most relevant variable moves the model's output, in the output's units."""
    first = result.table.iloc[0]
    uses_donors = result.method == "ghost" and facts.uses_donors(result)
    change = (_DONOR_PHRASE if uses_donors else _CHANGE_PHRASES[result.method]).format(
        marked(result.table.index[0])
    )
    response = facts.output_name(result)
    sentence = f"{change} moves {response} by {number(math.sqrt(first['relevance']))} (root mean square)"
    if result.mspe and response == "the prediction":
        sentence += f"; the model's own error, on the same scale, is {number(math.sqrt(result.mspe))}"
    return sentence + "."


def _describe_concentration(result: Result) -> str | None:
    """Say how many variables hold most of the total relevance."""
    values = facts.relevances(result)
    cumulative_share = (values.cumsum() / values.sum()).to_numpy()
    needed = int((cumulative_share < _CONCENTRATION_SHARE).sum()) + 1
    if needed <= _MAX_TOP_VARIABLES:
        return None  # The sentence on the top variables already gives their shares.
    if needed == len(values):
        return f"Relevance is spread over all {len(values):,} variables."
    share = "nine tenths" if facts.output_variance(result) else percent(cumulative_share[needed - 1])
    return f"The first {needed:,} of the {len(values):,} variables hold {share} of the total."


def _describe_redundancy(result: Result, described: list[Node]) -> list[str]:
    """Describe the sets of near-copies, except those that lie within a set in `described`."""
    remaining = (
        entry
        for entry in result.redundant
        if not any({*entry["variables"]} <= {*n.variables} for n in described)
    )
    sets = sorted(remaining, key=lambda entry: -entry["joint_relevance"])
    sentences = [
        f"{marked_names(entry['variables'])} stand in for each other: their relevance is "
        f"{number(entry['joint_relevance'])} together, against {number(entry['separate_relevance'])} "
        "one at a time. Judge them as a set."
        for entry in sets[:_MAX_DESCRIBED_SETS]
    ]
    if len(sets) > _MAX_DESCRIBED_SETS:
        sentences.append(f"The same holds for {counted(len(sets) - _MAX_DESCRIBED_SETS, 'more set')}.")
    return sentences


def _describe_test(result: Result) -> str | None:
    """Name the variables that are significant in the conditional method's test."""
    tested = next((run for run in facts.method_results(result) if run.method == "conditional"), None)
    if tested is None or not facts.has_column(tested, "q_value"):
        return None
    significant = tested.table.index[tested.table["q_value"] <= result.settings.get("alpha", 0.01)]
    opening = f"At a false discovery rate of {facts.alpha_text(result)}, the conditional test finds"
    if significant.empty:
        return f"{opening} no variable that improves the predictions beyond what the others give."
    verb = "improves" if len(significant) == 1 else "improve"
    return f"{opening} that {marked_names(significant)} {verb} the predictions beyond what the others give."


def _describe_other_methods(result: Result) -> str | None:
    """Say whether the other methods rank the same variable first."""
    leaders = {run.method: run.table.index[0] for run in result.others.values() if facts.has_effects(run)}
    main_leader = result.table.index[0] if facts.has_effects(result) else None
    if not leaders or len(result.table) == 1:
        return None
    differing = [
        f"the {method} method ranks {marked(name)} first"
        for method, name in leaders.items()
        if name != main_leader
    ]
    if differing:
        return f"By contrast with the {result.method} method, {listed(differing)}."
    subject = "method also ranks" if len(leaders) == 1 else "methods also rank"
    return f"The {listed(list(leaders))} {subject} {marked(main_leader)} first."


def _describe_segments(result: Result) -> str | None:
    """Say in how many segments the most relevant variable also ranks first."""
    if len(result.segments) < 2 or len(result.table) == 1:
        return None
    leader = result.table.index[0]
    by = f" of {marked(result.settings['by'])}" if "by" in result.settings else ""
    with_effects = [
        (value, part) for value, part in facts.largest_segments(result) if facts.has_effects(part)
    ]
    differing = [(value, part) for value, part in with_effects if part.table.index[0] != leader]
    leads, total = len(with_effects) - len(differing), len(result.segments)
    every = "both" if total == 2 else f"all {total:,}"
    how_many = every if leads == total else f"{leads or 'none'} of the {total:,}"
    sentence = f"{marked(leader)} leads in {how_many} segments{by}"
    if differing:
        value, part = differing[0]
        sentence += f"; in {marked(level(value))}, {marked(part.table.index[0])} does"
    return sentence + "."


def _describe_sampling(result: Result) -> str | None:
    """Say how many rows were scored and how precisely, if `precision` let the run score only a sample."""
    rows = result.counts.get("rows_read", 0) - result.counts.get("rows_dropped", 0)
    if not result.precision or not math.isfinite(result.precision) or rows <= result.n_rows:
        return None
    return (
        f"A random {result.n_rows:,} of the {rows:,} rows were scored, which puts the leading relevances "
        f"within {percent(result.precision, 1)} of the whole table's."
    )
