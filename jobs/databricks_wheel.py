"""Builds the wheel for Databricks, which asks for nothing that would change a runtime's packages.

python jobs/databricks_wheel.py [FOLDER]     By default dist/databricks.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent
# The runtimes have MLflow's client under another name, and pip would lay the newest server over it.
# Like any model library, skops is the user's to add.
CHANGES = {'"mlflow>=': '"mlflow-skinny>=', '"skops>=': '# "skops>='}


def build(folder: Path) -> None:
    settings = (PROJECT / "pyproject.toml").read_text(encoding="utf-8")
    for old, new in CHANGES.items():
        if settings.count(old) != 1:
            raise SystemExit(f"pyproject.toml must have {old} once.")
        settings = settings.replace(old, new)
    for earlier in folder.glob("ghostspark-*.whl"):
        earlier.unlink()
    with tempfile.TemporaryDirectory() as source:
        shutil.copytree(PROJECT / "ghostspark", Path(source, "ghostspark"))
        for name in ("README.md", "LICENSE"):
            shutil.copy(PROJECT / name, source)
        Path(source, "pyproject.toml").write_text(settings, encoding="utf-8")
        words = ["wheel", "--quiet", "--no-deps", "--wheel-dir", str(folder), source]
        subprocess.run([sys.executable, "-m", "pip", *words], check=True)


if __name__ == "__main__":
    build(Path(sys.argv[1]) if len(sys.argv) > 1 else PROJECT / "dist" / "databricks")
