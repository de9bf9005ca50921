"""`python -m tests.release.record module/case ...` writes the cases' outcomes to outcomes.pickle."""

import os
import pickle
import sys
import time
import traceback
import warnings
from importlib import import_module
from pathlib import Path

from tests.conftest import ROOT
from tests.release.outcomes import lines
from tests.release.trees import assert_imported_from


def main(*names):
    warnings.simplefilter("ignore")
    home, outcomes = Path.cwd(), {}
    for name in names:
        module, _, case = name.partition("/")
        cases, began = import_module(f"tests.release.cases.{module}"), time.monotonic()
        (home / name).mkdir(parents=True)
        os.chdir(home / name)
        try:
            outcome = lines(cases.observe(cases.CASES[case]))
            outcomes[name] = {"lines": [line.replace(str(home / name), ".") for line in outcome]}
        except Exception:
            outcomes[name] = {"crash": traceback.format_exc()}
        print(f"{name}: {time.monotonic() - began:.1f} s", flush=True)
    assert_imported_from(ROOT)
    (home / "outcomes.pickle").write_bytes(pickle.dumps(outcomes))


if __name__ == "__main__":
    main(*sys.argv[1:])
