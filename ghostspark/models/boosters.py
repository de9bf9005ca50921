"""What the boosting libraries share: a booster knows its inputs and categories, and may have a wrapper."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Sequence

from ghostspark.engines.base import Field
from ghostspark.errors import quoted
from ghostspark.models import registry
from ghostspark.models.base import Categories, Model
from ghostspark.models.description import Description, Input
from ghostspark.models.sklearn.describing import describe_pipeline


class BoostedModel(Model):
    @abstractmethod
    def _recorded_categories(self) -> dict[int, Categories]:
        """The categorical features, by position."""

    def _take_names(self, names: Sequence[str] | None, width: int) -> None:
        self.width = width
        unnamed = not names or names == [f"Column_{j}" for j in range(len(names))]
        self.inputs = None if unnamed else list(names or ())
        self.categorical = {self.inputs[j] for j in self._recorded_categories()} if self.inputs else set()

    def _bind(self, inputs: list[str], fields: dict[str, Field]) -> None:
        recorded = {inputs[j]: categories for j, categories in self._recorded_categories().items()}
        text = [name for name in inputs if fields[name].kind == "text"]
        self.category_sets = self._category_sets(inputs, recorded, text)
        self.categorical = set(recorded) | set(self.category_sets)
        if (value := registry.library_of(self.native).gap_value(self.native)) is not None:
            self.gap_values = dict.fromkeys(inputs, value)
        guessed = [
            n for n, known in self.category_sets.items() if known is None and fields[n].dtype != "category"
        ]
        if guessed:
            self.warnings.append(
                f"The model did not record the categories of {quoted(guessed)}, so they are taken to be the "
                "table's values in sorted order. That is wrong if the training table had others."
            )

    def _category_sets(
        self, inputs: list[str], recorded: dict[str, Categories], text: list[str]
    ) -> dict[str, Categories]:
        return {name: known for name, known in recorded.items() if known is not None or name in text}

    @property
    def has_margin(self) -> bool:
        return True

    def describe(self, inputs: Sequence[Input]) -> Description:
        return describe_pipeline(self.native, len(inputs), self.response == "margin")


def classes_for(objective: str, n_classes: int) -> list[Hashable] | None:
    """A bare booster knows only how many classes it has."""
    return list(range(max(n_classes, 2))) if objective.startswith(("binary", "multi")) else None
