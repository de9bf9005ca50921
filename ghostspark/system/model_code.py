"""The modules that were logged with a model, on their way from the driver to a worker.

MLflow makes them importable by putting the model's `code` folder on `sys.path`, and runs a model that was
logged as a script in a module that no other process can import.
"""

from __future__ import annotations

import atexit
import hashlib
import importlib
import pickle
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import cloudpickle

_MARKER, _SCRIPT = "MLmodel", "code_model_"
_THIS_PROCESS = uuid.uuid4().hex
_unpacked: dict[str, Path] = {}


@dataclass(frozen=True)
class ModelCode:
    files: dict[str, bytes]
    gathered_in: str = _THIS_PROCESS

    @classmethod
    def gathered(cls) -> ModelCode:
        """Each name as this process resolves it: where it was imported from, or else first on the path."""
        places: dict[str, Path] = {}
        for folder in filter(_is_models_code, map(Path, sys.path)):
            for path in sorted(folder.iterdir()):
                imported = (_home(path.name.removesuffix(".py")) or folder) / path.name
                places.setdefault(path.name, imported if imported.exists() else path)
        return cls(
            {
                file.relative_to(path.parent).as_posix(): file.read_bytes()
                for path in places.values()
                for file in ([path] if path.is_file() else sorted(path.rglob("*")))
                if file.is_file() and "__pycache__" not in file.parts
            }
        )

    def install(self) -> None:
        """In a worker, which may have served another version of the model before."""
        if not self.files or self.gathered_in == _THIS_PROCESS:
            return
        folder = self._unpack()
        for top in {Path(name).parts[0].removesuffix(".py") for name in self.files}:
            if (home := _home(top)) and home != folder and _is_models_code(home):
                for name in [name for name in sys.modules if name.partition(".")[0] == top]:
                    del sys.modules[name]
        sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
        importlib.invalidate_caches()

    def _unpack(self) -> Path:
        if (digest := hashlib.sha256(pickle.dumps(self.files)).hexdigest()) not in _unpacked:
            folder = unpacked({_MARKER: b"", **{f"code/{name}": own for name, own in self.files.items()}})
            _unpacked[digest] = folder / "code"
        return _unpacked[digest]


@contextmanager
def scripts_by_value() -> Iterator[None]:
    """While it lasts, a pickle holds the classes and functions of a model's script, not their names."""
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith(_SCRIPT) and name not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def scratch_folder() -> Path:
    """A folder that lasts as long as the process, since a loaded model may read its files at any time."""
    folder = tempfile.mkdtemp(prefix="ghostspark-model-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def unpacked(files: dict[str, bytes]) -> Path:
    folder = scratch_folder()
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def _is_models_code(folder: Path) -> bool:
    return folder.name == "code" and (folder.parent / _MARKER).is_file() and folder.is_dir()


def _home(name: str) -> Path | None:
    """The folder that a top-level module was imported from."""
    module = sys.modules.get(name)
    place = next(iter(getattr(module, "__path__", ())), None) or getattr(module, "__file__", None)
    return Path(place).parent if place else None
