"""Reads and rewrites snapshots/, which has a file for each module of cases.

`python -m tests.release.snapshot_files REASON [MODULE ...]` runs the cases, and writes those that changed.
A case's heading holds the reason for its last change, and a checksum of the two, so no edit goes without one.
"""

import difflib
import pickle
import sys
import tempfile
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib import import_module, metadata
from pathlib import Path

from tests.release.outcomes import agree
from tests.release.trees import TODAY

FOLDER = Path(__file__).resolve().parent / "snapshots"
VERSIONS = FOLDER / "versions.txt"
MODULES = (
    *("spark", "methods", "columns", "models", "model_files"),
    *("reviews", "messages", "refusals", "stores"),
)
# The libraries whose arithmetic or messages show in the snapshots.
_LIBRARIES = (
    "lightgbm",
    "mlflow",
    "numpy",
    "pandas",
    "pyarrow",
    "pyspark",
    "scikit-learn",
    "scipy",
    "xgboost-cpu",
)


@dataclass(frozen=True)
class Snapshot:
    reason: str
    lines: list[str]

    @property
    def checksum(self):
        return f"{zlib.crc32(chr(10).join([self.reason, *self.lines]).encode()):08x}"

    def updated(self, lines):
        """`lines`, with the old spelling of those that differ only by rounding."""
        kept = list(lines)
        paths = ([line.partition(": ")[0] for line in own] for own in (self.lines, lines))
        for old, new, count in difflib.SequenceMatcher(None, *paths, autojunk=False).get_matching_blocks():
            for k in range(count):
                if agree(self.lines[old + k], lines[new + k]):
                    kept[new + k] = self.lines[old + k]
        return kept

    def difference(self, lines):
        """As a unified diff, which is empty if they agree."""
        return list(
            difflib.unified_diff(self.lines, self.updated(lines), "snapshot", "now", n=0, lineterm="")
        )


def cases_of(module):
    return list(import_module(f"tests.release.cases.{module}").CASES)


def record(names, folder):
    """For each "module/case": its "lines", or the traceback of its "crash"."""
    code, printed = TODAY.python("-m", "tests.release.record", *names, folder=folder)
    assert code == 0, printed
    return pickle.loads((folder / "outcomes.pickle").read_bytes())


def read(module):
    path, snapshots = FOLDER / f"{module}.txt", {}
    for block in f"\n{path.read_text('utf-8') if path.exists() else ''}".split("\n== ")[1:]:
        heading, *lines = block.rstrip("\n").split("\n")
        case, checksum, reason = heading.split(" ", 2)
        snapshots[case] = Snapshot(reason, lines)
        assert snapshots[case].checksum == checksum, f"{module}/{case} was edited. Run `make snapshots`."
    return snapshots


def write(module, snapshots):
    blocks = ([f"== {case} {own.checksum} {own.reason}", *own.lines, ""] for case, own in snapshots.items())
    (FOLDER / f"{module}.txt").write_text("\n".join(line for block in blocks for line in block), "utf-8")


def installed():
    found = {each.name.lower(): each.version for each in metadata.distributions()}
    return [f"{name}=={found[name]}" for name in _LIBRARIES if name in found]


def other_versions():
    """The installed libraries that the snapshots were not recorded with."""
    recorded = VERSIONS.read_text().split() if VERSIONS.exists() else []
    return [pin for pin in installed() if pin not in recorded]


def is_unannounced(old, new):
    """Whether a relevance changed with no new treatment or correction, by which `compare` would know."""

    def changed(*endings):
        was, now = ([line for line in own if line.partition(": ")[0].endswith(endings)] for own in (old, new))
        return was != now

    def notes(lines):
        return [
            line for line in lines if {"treatment", "corrections"} & {*line.partition(": ")[0].split(".")}
        ]

    return changed("table.relevance") and notes(old) == notes(new)


def rewrite(module, reason):
    old, new = read(module), {}
    with tempfile.TemporaryDirectory() as folder:
        outcomes = record([f"{module}/{case}" for case in cases_of(module)], Path(folder))
    for name, outcome in outcomes.items():
        if "crash" in outcome:
            sys.exit(f"{name} crashed:\n{outcome['crash']}")
        before = old.get(case := name.partition("/")[2])
        lines = before.updated(outcome["lines"]) if before else outcome["lines"]
        if before and is_unannounced(before.lines, lines) and not other_versions():
            sys.exit(
                f"A relevance of {name} changed. Give it a treatment or correction: see results/treatment.py."
            )
        new[case] = before if before and lines == before.lines else Snapshot(reason, lines)
        if new[case] is not before:
            print(name, "changed" if before else "is new")
    write(module, new)


def main(reason="", *modules):
    if len(reason.split()) < 3:
        sys.exit('Say in a sentence why they change: make snapshots REASON="..."')
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda module: rewrite(module, " ".join(reason.split())), modules or MODULES))
    if not modules:
        VERSIONS.write_text("\n".join(installed()) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
