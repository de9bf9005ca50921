"""The sentences and tables of a review. The sentences answer a reviewer's questions, in their order.

Every percentage in the sentences is of the variance of the model's output. Whatever has another denominator
is said in words, or in the units of the target.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial

import numpy as np
import pandas as pd

from ghostspark.errors import counted
from ghostspark.report import facts
from ghostspark.report.directions import direction, rises_with
from ghostspark.report.marks import marked, marked_names
from ghostspark.report.performance import describe_leak, describe_performance, describe_refits
from ghostspark.report.tables import Column, Columns, Table, make_table, text_column
from ghostspark.report.text import NO_VALUE, listed, number, percent, readable
from ghostspark.result import Result
from ghostspark.results.hierarchy import named_sets
from ghostspark.results.provenance import OUTPUT_VARIANCE, PROTECTED_GROUPS, SHARED_VARIANCE

_MAX_NAMED = 3
# A set with more members than this, and with most of the variables, is not one of stand-ins.
_MAX_NAMED_MEMBERS = 6
# An interaction is worth a sentence from this share of the variance on, if its interval is above 0.
_MIN_INTERACTION = 0.01
# Effects are said to add up only if no pair's interval reaches past this share.
_MAX_UNSEEN_INTERACTION = 0.1
# An input is named as a possible proxy from this association on, if it also closes this share of the gap.
# One with the second association is named regardless, since a near-copy can hide its gap.
_MIN_ASSOCIATION, _MIN_GAP, _STRONG_ASSOCIATION = 0.05, 0.1, 0.3
# The shares are said to be of a part of the variance if that part is smaller than this.
_MIN_SHARED_PART = 0.9
_MAX_TABLE_ROWS = 15
_one_decimal = partial(percent, digits=1)


def review_sentences(result: Result) -> list[str | None]:
    """Return the summary of a review that has its shares, with the names marked."""
    return [
        describe_performance(result.performance),
        _describe_shares(result),
        _describe_directions(result),
        *describe_refits(result),
        _describe_stand_ins(result),
        _describe_interactions(result),
        *_describe_proxies(result),
        describe_leak(result),
    ]


def _leading(result: Result) -> pd.Series:
    assert result.shapley is not None
    shares = result.shapley["share"]
    return shares[shares >= 0.005].head(_MAX_NAMED)


def _describe_shares(result: Result) -> str:
    if (leading := _leading(result)).empty:
        is_spread = result.shapley is not None and result.shapley["share"].any()
        none = "No measured variable" if facts.has_fixed_inputs(result) else "No variable"
        return f"{none} carries much of the model." if is_spread else f"{none} moves the model's output."
    (first, share), *others = leading.items()
    then = f", then on {listed([f'{marked(n)} ({percent(s)})' for n, s in others])}" if others else ""
    whole, base = result.provenance.get(OUTPUT_VARIANCE, 0), "the variance of its output"
    shared = result.provenance.get(SHARED_VARIANCE, whole)
    if facts.has_fixed_inputs(result) and shared < _MIN_SHARED_PART * whole:
        base = "the variance that the measured variables give its output"
    return f"The model rests most on {marked(first)}, which has {percent(share)} of {base}{then}."


def _describe_directions(result: Result) -> str | None:
    names = [str(name) for name in _leading(result).index]
    rising = [name for name in names if rises_with(result, name)]
    # Those that the output rises with share one sentence.
    phrases = [
        direction(result, name, marked_names(rising) if name in rising else marked(name), marked)
        for name in names
        if name not in rising[1:]
    ]
    phrases.sort(key=lambda phrase: phrase.startswith("ignores"))  # An "It" after that would be unclear.
    subjects = [facts.output_name(result).capitalize()]
    subjects += ["It" if result.by_output is None else "That"] * _MAX_NAMED
    sentences = [f"{subject} {phrase}." for subject, phrase in zip(subjects, filter(None, phrases))]
    return " ".join(sentences) or None


def _describe_stand_ins(result: Result) -> str | None:
    if not (sets := named_sets(result)):
        return None
    if (size := len(sets[0].variables)) > max(_MAX_NAMED_MEMBERS, len(result.table) / 2):
        return f"The inputs overlap widely: {size:,} of them are worth far more together than one at a time."
    more = f" The same holds for {counted(len(sets) - 1, 'more set')}." if sets[1:] else ""
    return (
        f"{marked_names(sets[0].by_relevance, _MAX_NAMED_MEMBERS)} stand in for each other: losing them all "
        f"costs far more than losing any one.{more}"
    )


def clear_interactions(result: Result) -> pd.DataFrame:
    """Return the pairs whose interaction is worth naming."""
    if (pairs := result.interactions) is None:
        return pd.DataFrame()
    return pairs[(pairs["strength"] >= _MIN_INTERACTION) & (pairs["ci_low"] > 0)]


def _describe_interactions(result: Result) -> str | None:
    if result.interactions is None or result.interactions.empty:
        return None
    if (pairs := clear_interactions(result)).empty:
        widest = result.interactions.nlargest(1, "ci_high").iloc[0]
        if widest["ci_high"] > _MAX_UNSEEN_INTERACTION:
            return (
                f"The rows are too few to tell whether {marked_names(widest[['first', 'second']])} interact."
            )
        return "No pair that was measured clearly interacts: their effects about add up."
    first, second, strength = pairs.iloc[0][["first", "second", "strength"]]
    # A classifier's interactions are shares of another variance, that of its log odds.
    size = "" if facts.is_probability(result) else f", which carry {percent(strength)} only together"
    return f"The strongest interaction is between {marked(first)} and {marked(second)}{size}."


def _proxies_by_attribute(result: Result) -> list[tuple[Hashable, pd.DataFrame]]:
    return [] if result.proxies is None else list(result.proxies.groupby("protected", sort=False))


def _describe_proxies(result: Result) -> list[str]:
    sentences = [_describe_proxies_of(name, own) for name, own in _proxies_by_attribute(result)]
    if sentences:
        sentences[-1] += " That is evidence, not a verdict on fairness."
    return sentences


def _describe_proxies_of(attribute: Hashable, proxies: pd.DataFrame) -> str:
    others = proxies[proxies["variable"] != attribute]
    closes_gap = (others["association"] >= _MIN_ASSOCIATION) & (others["gap"] >= _MIN_GAP)
    likely = others[closes_gap | (others["association"] >= _STRONG_ASSOCIATION)]["variable"]
    names = marked_names(likely, _MAX_NAMED + 1) if len(likely) else None
    if len(others) < len(proxies):
        found = f"{names} may stand in" if names else "no other input clearly stands in"
        return f"The model reads {marked(attribute)} itself, and {found} for it."
    found = f"{names} may stand in" if names else "No input clearly stands in"
    return f"{found} for {marked(attribute)}."


def _whole_percent(share: float) -> str:
    return NO_VALUE if pd.isna(share) else f"{round(100 * share)}\u00a0%".replace("-", "−")


def _intervals(frame: pd.DataFrame) -> list[str]:
    return [f"{100 * low:.1f} – {_one_decimal(high)}" for low, high in zip(frame["ci_low"], frame["ci_high"])]


def shares_table(result: Result, limit: int) -> Table | None:
    """Return each variable's share and direction."""
    if (frame := result.shapley) is None:
        return None
    shown = frame.head(limit)
    subject = facts.output_name(result)
    columns: Columns = [
        (text_column("Variable"), frame.index),
        (Column("Share", show=_one_decimal), frame["share"]),
        (text_column("95 % interval", str), _intervals(shown)),
        (Column("Alone", show=_one_decimal), facts.shares_alone(result).reindex(frame.index)),
        (
            text_column(f"{subject.capitalize()} …", str),
            [direction(result, name) or NO_VALUE for name in shown.index],
        ),
    ]
    return make_table(columns, limit)


def interactions_table(result: Result) -> Table | None:
    """Return the pairs that clearly interact."""
    if (pairs := clear_interactions(result)).empty:
        return None
    columns: Columns = [
        (
            text_column("Pair", str),
            [f"{readable(a, 60)} and {readable(b, 60)}" for a, b in zip(pairs["first"], pairs["second"])],
        ),
        (Column("Only together", show=_one_decimal), pairs["strength"]),
        (text_column("95 % interval", str), _intervals(pairs)),
    ]
    return make_table(columns, _MAX_TABLE_ROWS)


def proxy_tables(result: Result) -> list[tuple[str, Table, Table]]:
    """Return, for each protected column, its name, a table of its groups and one of its proxies."""
    found = []
    for name, own in _proxies_by_attribute(result):
        groups = result.provenance.get(PROTECTED_GROUPS, {}).get(name, [])
        means = pd.DataFrame([group["mean"] for group in groups]).iloc[:, :6]
        headings = ["Mean output"] if means.shape[1] == 1 else [f"Mean, {readable(n, 20)}" for n in means]
        of_groups: Columns = [
            (text_column("Group"), [group["group"] for group in groups]),
            (Column("Of the rows", show=_one_decimal), [group["share"] for group in groups]),
            *((Column(heading, show=number), means[key]) for heading, key in zip(headings, means)),
        ]
        own = own.iloc[np.argsort(-np.fmax(*own[["association", "gap"]].abs().to_numpy().T), kind="stable")]
        of_inputs: Columns = [
            (text_column("Variable"), own["variable"]),
            (Column("Association", show="{:.2f}".format), own["association"]),
            (Column("Of the gap", show=_whole_percent), own["gap"]),
        ]
        found.append((readable(name), make_table(of_groups, _MAX_TABLE_ROWS), make_table(of_inputs, 8)))
    return found
