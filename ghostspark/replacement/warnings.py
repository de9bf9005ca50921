"""The warnings that follow from the fit of the linear ghosts."""

from collections import defaultdict

from ghostspark.errors import quoted
from ghostspark.replacement.ghosts import LinearGhosts
from ghostspark.replacement.nesting import Nesting
from ghostspark.table.layout import Layout


def overfit_warnings(overfitted: list[str]) -> list[str]:
    if not overfitted:
        return []
    return [
        f"The ghosts of {quoted(overfitted, 5)} have few rows for their number of terms. "
        "They follow the variable's own noise, so its relevance is understated. Use more rows."
    ]


def determined_warnings(
    linear: LinearGhosts, nestings: list[Nesting], exact: set[int], layout: Layout
) -> list[str]:
    """Of the variables in `exact` that owe it to a pooled category."""
    names, causes = list(layout.variables), dict[int, tuple[int, bool]]()
    for place, offsets in linear.offsets.items():
        target = linear.targets[place]
        causes[target.variable] = offsets.category, bool(linear.coefficients[target.span].any())
    causes.update((nesting.variable, (nesting.finer, False)) for nesting in nestings)
    found = defaultdict[tuple[int, bool], list[str]](list)
    for variable, cause in causes.items():
        if variable in exact:
            found[cause].append(names[variable])
    return [
        f"The level of {layout.columns[category].name!r}{', with the other columns,' * needs_others} "
        f"determines {quoted(variables)}, whose relevance is therefore 0 however much the model uses it. "
        "Pass them in `groups` to measure them together."
        for (category, needs_others), variables in found.items()
    ]


def crossed_warnings(linear: LinearGhosts, nestings: list[Nesting], layout: Layout) -> list[str]:
    names, nested = list(layout.variables), {(nesting.finer, nesting.coarser) for nesting in nestings}
    looked_up = {nesting.variable for nesting in nestings}
    found = defaultdict[tuple[int, ...], dict[str, None]](dict)
    for place, offsets in linear.offsets.items():
        rivals = [j for j in offsets.rivals if (offsets.category, j) not in nested]
        if rivals and (variable := linear.targets[place].variable) not in looked_up:
            found[tuple(sorted([offsets.category, *rivals]))][names[variable]] = None
    return [
        f"The rare levels of {quoted(layout.columns[j].name for j in categories)} each predict "
        f"{quoted(variables)}, but a linear ghost takes those of one category only, so the relevance may be "
        "too high. Use ghost='auto' (--ghost auto)."
        for categories, variables in found.items()
    ]
