"""Saves a job's result so that hours of work survive a full disk or a fault in the report."""

from __future__ import annotations

import tempfile
from pathlib import Path

from ghostspark.job import terminal
from ghostspark.job.result_view import show_result
from ghostspark.report.files import result_files
from ghostspark.result import Result
from ghostspark.results.storage import result_json
from ghostspark.results.storage.result_folder import RESULT, save_files


def save_or_rescue(result: Result, folder: str) -> dict[str, bytes]:
    """Returns the files that it saved."""
    try:
        files = result_files(result)
        save_files(files, folder)
    except Exception:
        _rescue(result)
        raise
    return files


def _rescue(result: Result) -> None:
    try:
        folder = tempfile.mkdtemp(prefix="ghostspark-result-")
        Path(folder, RESULT).write_bytes(result_json.dumps(result, []))
    except OSError:
        show_result(result)
    else:
        terminal.remark(
            f"The result is kept in {folder}. `Result.load` and `ghostspark log` read it.", "Note"
        )
