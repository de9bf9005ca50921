"""A kernel gives the right answer whatever has happened to numba's cache."""

import errno
import importlib.util
import sys
import zipfile
import zipimport

import numba
import numpy as np
import pytest
from numba.core import caching

SOURCE = """
from ghostspark.kernels.compiling import compiled

@compiled
def triple(x):
    return 3 * x
"""
DAMAGE = {
    "emptied": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "overwritten": lambda content: np.random.default_rng(0).bytes(len(content)),
    "zeroed in part": lambda content: content[:1000] + bytes(len(content[1000:1200])) + content[1200:],
}


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def was_cached(tmp_path, monkeypatch):
    """Imports and runs the kernel as a new process would, and says whether it came from the cache."""
    (tmp_path / "kernel.py").write_text(SOURCE)

    def run(spec=None):
        spec = spec or importlib.util.spec_from_file_location("kernel", tmp_path / "kernel.py")
        monkeypatch.setitem(sys.modules, "kernel", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        assert module.triple(14) == 42
        return bool(module.triple.stats.cache_hits)

    return run


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_rebuilt(cache, was_cached, files):
    assert [was_cached(), was_cached()] == [False, True]
    (path,) = cache.rglob(files)
    for name, damage in DAMAGE.items():
        before = path.read_bytes()
        path.write_bytes(damage(before))
        assert [was_cached(), was_cached()] == [damage(before) == before, True], name


def test_a_missing_file_of_machine_code_is_rebuilt(cache, was_cached):
    was_cached()
    next(cache.rglob("*.nbc")).unlink()
    assert [was_cached(), was_cached()] == [False, True]


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EACCES, errno.EROFS])
def test_a_cache_that_takes_no_file(cache, was_cached, monkeypatch, code):
    def refuse(self, path):
        raise OSError(code, "refused")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", refuse)
    assert [was_cached(), was_cached()] == [False, False]


def test_from_a_zip_with_no_home(tmp_path, was_cached, monkeypatch):
    with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
        archive.writestr("kernel.py", SOURCE)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "kernel.py" / "not a folder"))
    spec = zipimport.zipimporter(str(tmp_path / "package.zip")).find_spec("kernel")
    assert [was_cached(spec), was_cached(spec)] == [False, False]
