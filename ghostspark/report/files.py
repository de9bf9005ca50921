"""The files of a result folder. They are put together here because the page is one of them."""

from dataclasses import replace

from ghostspark.report.page import render_report
from ghostspark.result import Result
from ghostspark.results.storage import result_json
from ghostspark.results.storage.result_folder import REPORT, RESULT, Location, save_files
from ghostspark.results.storage.sheets import sheets
from ghostspark.system.redaction import redact_values


def save_result(result: Result, folder: Location) -> None:
    save_files(result_files(result), folder)


def result_files(result: Result) -> dict[str, bytes]:
    """result.json comes last, so that it is published last."""
    shown = replace(
        result, provenance=redact_values(result.provenance), warnings=redact_values(result.warnings)
    )
    files = {**sheets(result), REPORT: render_report(shown).encode(errors="backslashreplace")}
    return {**files, RESULT: result_json.dumps(result, sorted(files))}
