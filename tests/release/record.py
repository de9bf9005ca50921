"""`python -m tests.release.record TREE module/case ...` writes the cases' outcomes to outcomes.pickle."""

import os
import pickle
import sys
import time
import traceback
import warnings
from importlib import import_module
from pathlib import Path


def assert_imported_from(tree):
    """Every module is checked: an editable install can supply one that the tree lacks."""
    files = [getattr(m, "__file__", None) for n, m in list(sys.modules.items()) if n.startswith("ghostspark")]
    assert any(files), "ghostspark was not imported"
    strays = [file for file in files if file and not Path(file).resolve().is_relative_to(tree / "ghostspark")]
    assert not strays, f"{strays} are not of {tree}"


def main(tree, *names):
    warnings.simplefilter("ignore")
    # A result's provenance lists the libraries that are loaded, which must not hang on earlier cases.
    for library in ("lightgbm", "xgboost", "pyspark", "sklearn"):
        import_module(library)
    home, outcomes = Path.cwd(), {}
    for name in names:
        module, _, case = name.partition("/")
        cases, began = import_module(f"tests.release.cases.{module}"), time.monotonic()
        (home / name).mkdir(parents=True)
        os.chdir(home / name)
        try:
            outcomes[name] = {"outcome": cases.observe(cases.CASES[case])}
        except Exception:
            outcomes[name] = {"crash": traceback.format_exc()}
        print(f"{name}: {time.monotonic() - began:.1f} s", flush=True)
    assert_imported_from(Path(tree))
    (home / "outcomes.pickle").write_bytes(pickle.dumps(outcomes))


if __name__ == "__main__":
    main(*sys.argv[1:])
