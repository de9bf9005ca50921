"""The files of a result folder. They are put together here because the page is one of them."""

from dataclasses import replace

from ghostspark.report.page import render_report, render_selection
from ghostspark.result import Result
from ghostspark.results.storage import result_json
from ghostspark.results.storage.result_folder import Location, kind_of, save_files
from ghostspark.results.storage.sheets import sheets
from ghostspark.selection import Selection
from ghostspark.system.redaction import redact_values


def save_result(result: Result | Selection, folder: Location) -> None:
    save_files(result_files(result), folder, kind_of(result))


def result_files(result: Result | Selection) -> dict[str, bytes]:
    """The JSON file comes last, so that it is published last."""
    kind = kind_of(result)
    shown = replace(
        result, provenance=redact_values(result.provenance), warnings=redact_values(result.warnings)
    )
    page = render_report(shown) if isinstance(shown, Result) else render_selection(shown, is_page=True)
    files = {**sheets(result), kind.page: page.encode(errors="backslashreplace")}
    return {**files, kind.whole: result_json.dumps(result, sorted(files))}
