"""A plain function of a pandas frame."""

from collections.abc import Callable, Hashable

import pandas as pd

from ghostspark.engines.base import Field
from ghostspark.models.base import Model


class FunctionModel(Model):
    native: Callable[[pd.DataFrame], object]
    _labels: list[Hashable] | None = None

    def _bind(self, inputs: list[str], fields: dict[str, Field]) -> None:
        # It was written for the table's own labels, which need not be text.
        if any(not isinstance(fields[name].label, str | None) for name in inputs):
            self._labels = [fields[name].label for name in inputs]

    def _call(self, frame: pd.DataFrame) -> object:
        return self.native(frame if self._labels is None else frame.set_axis(self._labels, axis=1))
