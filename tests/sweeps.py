"""Thins the costly tests that are marked `sweep(n)` to n of their cases, unless `--every-case` is given."""

from collections import defaultdict

import pytest


def pytest_addoption(parser):
    parser.addoption(
        "--every-case", action="store_true", help="run all the cases of the tests marked `sweep`"
    )


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    sweeps = defaultdict(list)
    for item in () if config.getoption("--every-case") else items:
        if marker := item.get_closest_marker("sweep"):
            sweeps[item.path, item.originalname, marker.args[0]].append(item)
    left_out = set()
    for (*_, count), cases in sweeps.items():
        left_out |= set(cases) - {cases[k * len(cases) // count] for k in range(count)}
    config.hook.pytest_deselected(items=[item for item in items if item in left_out])
    items[:] = [item for item in items if item not in left_out]
