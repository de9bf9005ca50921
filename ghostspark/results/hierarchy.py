"""The table of sets, and the tree that can be read back from it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from ghostspark.scoring.sets import MeasuredSet, MeasuredTree
from ghostspark.stats import inference
from ghostspark.stats.association import Branch

_NUMBERS = ["relevance", "ci_low", "ci_high"]


@dataclass(eq=False)
class Node:
    variables: tuple[str, ...]
    relevance: float
    ci_low: float
    ci_high: float
    of_variance: float
    children: list[Node] = field(default_factory=list)
    """The most relevant first."""

    def walk(self) -> Iterator[Node]:
        yield self
        for child in self.children:
            yield from child.walk()

    @property
    def by_relevance(self) -> list[str]:
        """Its members, by their own."""
        singles = (node for node in self.walk() if not node.children)
        return [node.variables[0] for node in sorted(singles, key=lambda node: -node.relevance)]

    @property
    def separate(self) -> float:
        """The sum of its members' own relevances."""
        return sum(child.separate for child in self.children) if self.children else self.relevance


def hierarchy_table(
    measured: MeasuredTree, singles: pd.DataFrame | None, names: list[str], weights_are_counts: bool
) -> pd.DataFrame:
    """Each set comes before those within it. `singles` is the ghost method's table, if that has run."""
    sets, variance = measured.sets, measured.variance
    # The intervals from a sample are widened, to hold for all its sets at once.
    sampled = max(sum(found.is_sampled for found in sets.values()), 1)
    wider = special.ndtri(1 - 0.025 / sampled) / special.ndtri(0.975)
    own = {} if singles is None else dict(zip(singles.index, singles[_NUMBERS].to_numpy().tolist()))

    def numbers(found: MeasuredSet) -> list[float]:
        error, freedom = found.relevance.error_and_freedom(weights_are_counts and not found.is_sampled)
        mean = found.relevance.mean
        low, high = inference.interval(mean, error * (wider if found.is_sampled else 1), freedom)
        return [mean[found.place], low[found.place] / (1 + found.misfit), high[found.place]]

    def nodes(branch: Branch) -> list[Node]:
        variables = tuple(names[v] for v in branch.members)
        children = sorted((n for child in branch.children for n in nodes(child)), key=lambda n: -n.relevance)
        found = numbers(sets[branch]) if branch in sets else None if children else own.get(variables[0])
        if found is None:
            return children
        return [Node(variables, found[0], found[1], found[2], found[0] / (variance or np.nan), children)]

    rows = [node for top in nodes(measured.tree) for node in top.walk()]
    return pd.DataFrame(
        {
            "variables": pd.Series([node.variables for node in rows], dtype=object),
            **{
                name: np.array([getattr(n, name) for n in rows], float) for name in (*_NUMBERS, "of_variance")
            },
        }
    )


def tops_of(hierarchy: pd.DataFrame) -> list[Node]:
    """The sets that lie in no other. There is one, unless the model could not have all replaced."""
    rows = hierarchy[["variables", *_NUMBERS, "of_variance"]].itertuples(index=False, name=None)
    tops: list[Node] = []
    smallest: dict[str, Node] = {}
    for node in sorted((Node(*cast(tuple, row)) for row in rows), key=lambda node: -len(node.variables)):
        parent = smallest.get(node.variables[0])
        (parent.children if parent else tops).append(node)
        smallest |= dict.fromkeys(node.variables, node)
    for nodes in (tops, *(node.children for top in tops for node in top.walk())):
        nodes.sort(key=lambda node: -node.relevance)
    return tops
