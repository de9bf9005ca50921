"""Implements `Library` for PyTorch. It imports PyTorch only once it meets one of its models."""

from __future__ import annotations

import re
import struct
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from ghostspark.errors import DamagedModel, GhostsparkError, first_line
from ghostspark.models.base import Model
from ghostspark.models.library import Estimator, Library, first_bytes

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# All of PyTorch's files are zip archives with one folder in them. These are the names that come first in it.
_FIRST_ENTRY = re.compile(
    rb"[^/]*/(data\.pkl|\.?data/|code/|extra/|models/|serialized_|archive_|version|\.format)"
)
_ZIP_HEADER = struct.Struct("<4s22xH2x")  # The signature, and the length of the first entry's name.


class PyTorch(Library):
    pinned_pip_name = "torch"
    mlflow_flavour = "pytorch"
    pyfunc_attribute = "pytorch_model"

    def adapt(self, native: Estimator) -> Model | None:
        from ghostspark.models.torch import model  # noqa: PLC0415 (PyTorch is optional)

        return model.TorchModel(native) if model.is_network(native) else None

    def load_path(self, path: Path, spark: SparkSession | None) -> object | None:
        """Load a file of `torch.save`, `torch.jit.save` or `torch.export.save`."""
        start = first_bytes(path, 1024).ljust(_ZIP_HEADER.size)
        signature, length = _ZIP_HEADER.unpack_from(start)
        if signature != b"PK\x03\x04" or not _FIRST_ENTRY.match(start[_ZIP_HEADER.size :][:length]):
            return None
        import torch  # noqa: PLC0415 (PyTorch is optional)

        names = {name.partition("/")[2] for name in _checked_entries(path)}
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore", DeprecationWarning)  # Of TorchScript, which is the user's choice.
            if "constants.pkl" in names:
                return torch.jit.load(file, map_location="cpu")
            if "data.pkl" not in names:
                return torch.export.load(file)
            loaded = torch.load(file, map_location="cpu", weights_only=False)
        if isinstance(loaded, Mapping):
            raise GhostsparkError(
                f"{path.name} holds a state_dict or a checkpoint, and not the network itself. Load it into "
                "its module, and pass that or save it with torch.export.save."
            )
        return loaded

    def load_flavour(self, folder: Path, location: str) -> object:
        """An exported program is read from its file, since the module that MLflow gives hides its shapes."""
        if (exported := folder / "data" / "model.pt2").is_file():
            return self.load_path(exported, None)
        if (saved := folder / "data" / "model.pth").is_file() and first_bytes(saved).startswith(b"PK"):
            _checked_entries(saved)
        import mlflow.pytorch  # noqa: PLC0415 (slow)

        return mlflow.pytorch.load_model(str(folder), map_location="cpu")


def _checked_entries(path: Path) -> list[str]:
    """Return the names in an archive. Its checksums are verified here, since PyTorch does not do that."""
    try:
        with zipfile.ZipFile(path) as archive:
            if all(entry.header_offset for entry in archive.infolist()):
                raise zipfile.BadZipFile("what is left ends with an archive that was stored in it")
            # PyTorch can be told to write no checksums.
            has_checksums = any(entry.CRC for entry in archive.infolist())
            if has_checksums and (name := archive.testzip()):
                raise DamagedModel(f"its entry {name!r} fails its checksum")
            return archive.namelist()
    except (zipfile.BadZipFile, EOFError, NotImplementedError, OSError) as error:
        raise DamagedModel(f"it is cut short or corrupt ({first_line(error)})") from error


LIBRARY = PyTorch()
