"""The recipe: survey the table, fit what replaces each variable, score the replacements, report."""

from __future__ import annotations

import time
from typing import Any

from ghostspark.options import Options
from ghostspark.replacement.methods import Methods
from ghostspark.replacement.omission import check_refittable
from ghostspark.result import Result
from ghostspark.results.assembly import Findings
from ghostspark.scoring.choice import choose_scorer
from ghostspark.scoring.passes import ScoringPass
from ghostspark.study import Study


class Analysis:
    """Creating it runs pass 1; `result` and `effects` each run a pass 2 from there."""

    def __init__(self, model: Any, data: Any, options: Options) -> None:
        self._started = time.monotonic()
        self._study = Study(model, data, options)
        if "omission" in options.method:
            check_refittable(self._study.model)
        self._study.survey_table()
        self._choice = choose_scorer(self._study)
        self._methods = Methods(self._study, self._choice.scorer)

    def result(self) -> Result:
        tally, precision = ScoringPass(self._study, self._choice.scorer, self._methods.by_name).tally()
        seconds = time.monotonic() - self._started
        return Findings(self._study, self._choice, self._methods, tally, precision, seconds).result()

    def effects(self) -> Any:
        method = self._study.options.method[0]
        only = {method: self._methods.by_name[method]}
        return ScoringPass(self._study, self._choice.scorer, only).effects(method)
