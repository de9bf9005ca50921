"""The whole call, by this tree against the release, which is taken from git history.

Each tree runs in a process of its own, and they take turns.
"""

import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO

import cloudpickle
import numpy as np

from benchmarks.harness import BOOSTING, check_same, fitted, heading, in_turn, row
from benchmarks.scoring import OPAQUE
from ghostspark import simulate

RELEASE, ROWS = "43e2b21", 100_000
CASES = [(kind, 50) for kind in (BOOSTING, "LightGBM", "forest", "XGBoost", "network", OPAQUE)]
CASES += [(BOOSTING, 20), (BOOSTING, 200)]
ROOT = Path(__file__).resolve().parent.parent
# For each path that it is sent, it analyses the model and table there, and saves V beside them.
_WORKER = """
import functools, pickle, sys, numpy, ghostspark
assert ghostspark.__file__.startswith(sys.argv[1]), ghostspark.__file__
load = functools.lru_cache(1)(lambda path: pickle.load(open(path, "rb")))
for line in sys.stdin:
    numpy.save(line.strip() + sys.argv[2], ghostspark.relevance(*load(line.strip())).matrix)
    print(flush=True)
"""


def start(tree: Path, name: str, stack: ExitStack) -> tuple[IO[str], IO[str]]:
    words = [sys.executable, "-W", "ignore", "-c", _WORKER, str(tree), name]
    pipes = subprocess.PIPE
    worker = stack.enter_context(subprocess.Popen(words, cwd=tree, stdin=pipes, stdout=pipes, text=True))
    assert worker.stdin and worker.stdout
    return worker.stdin, worker.stdout


def analyse(ask: IO[str], answer: IO[str], case: Path) -> None:
    print(case, file=ask, flush=True)
    if not answer.readline():
        raise SystemExit("A worker failed.")


def main() -> None:
    heading(f"The whole call on {ROWS:,} rows", "Model", "p", "Release, s", "This tree, s", "Ratio")
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        folder = Path(scratch).resolve()
        archive = subprocess.check_output(["git", "archive", RELEASE, "ghostspark"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        workers = [start(folder, ".release", stack), start(ROOT, ".today", stack)]
        for number, (kind, p) in enumerate(CASES):
            estimator, case = fitted(BOOSTING if kind == OPAQUE else kind, p), folder / str(number)
            model = (lambda frame, inner=estimator: inner.predict(frame)) if kind == OPAQUE else estimator
            case.write_bytes(cloudpickle.dumps((model, simulate.workload(ROWS, p).drop(columns="y"))))
            calls = [partial(analyse, *worker, case) for worker in workers]
            in_turn(*calls, rounds=1)
            release, today = in_turn(*calls, rounds=3 if kind == OPAQUE else 21)
            check_same(np.load(f"{case}.today.npy"), np.load(f"{case}.release.npy"), 1e-12)
            row(kind, p, release, today, today / release)


if __name__ == "__main__":
    main()
