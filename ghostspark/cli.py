"""The `ghostspark` command: parses the arguments, runs a subcommand and turns errors into exit codes.

Slow imports are put off until a subcommand needs them, so that `--help` and usage errors are quick.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence

from ghostspark.errors import GhostsparkError
from ghostspark.job import process, terminal
from ghostspark.job.arguments import parse
from ghostspark.job.settings import Values
from ghostspark.system import progress
from ghostspark.system.isolation import isolated
from ghostspark.system.redaction import describe

# Exit codes, as listed in docs/command-line.md.
FAILED, BAD_INPUT, THRESHOLD_EXCEEDED = 1, 2, 3


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command. Return on success, and raise SystemExit otherwise.

    Success does not call `sys.exit(0)`, because on Databricks even that fails a job.
    """
    verbose = False
    try:
        with process.interruptible():
            if (parsed := parse(list(sys.argv[1:] if argv is None else argv))) is None:
                return
            command, values = parsed
            verbose = values.get("verbose", False)
            code = THRESHOLD_EXCEEDED if _dispatch(command, values) else 0
    except (Exception, KeyboardInterrupt) as error:
        code = _report_error(error, verbose)
    # Raised outside the handler, or a notebook would print the original error, credentials and all.
    if code:
        raise SystemExit(code)


def _dispatch(command: str, values: Values) -> bool:
    """Run the subcommand, and return whether a comparison found a change above `--threshold`."""
    verbose = values.get("verbose", False)
    with isolated(), process.library_logs(verbose), progress.reporting_to(terminal.show_step):
        if command in ("run", "review", "select"):
            from ghostspark.job import config  # noqa: PLC0415 (pandas is slow)

            build = {"review": config.build_review_job, "select": config.build_selection_job}
            job = build.get(command, config.build_job)(values)
            from ghostspark.job.run import run  # noqa: PLC0415 (slower still, so after the checks)

            return run(job)
        if command == "compare":
            from ghostspark.job import drift  # noqa: PLC0415 (pandas is slow)
            from ghostspark.tracking.finding import find_result  # noqa: PLC0415 (pandas is slow)

            before, after = (find_result(values[n], values.get("tracking_uri")) for n in ("before", "after"))
            threshold = values.get("threshold")
            return drift.exceeds_threshold(drift.show_drift(before, after, threshold), threshold)
        given = {name: value for name, value in values.items() if name != "verbose"}
        if command == "combine":
            from ghostspark.job.run import combine_saved  # noqa: PLC0415 (pandas is slow)

            combine_saved(**given)
        elif command == "log":
            from ghostspark.job.run import log_saved  # noqa: PLC0415 (pandas is slow)

            log_saved(**given)
        else:
            from ghostspark.job.demo import demo  # noqa: PLC0415 (pandas is slow)

            demo(values)
    return False


def _report_error(error: BaseException, verbose: bool) -> int:
    """Print the error with its credentials masked, and return the exit code for it."""
    if verbose:
        terminal.print_status(process.masked_traceback(error))
    if process.was_interrupted(error):
        message, code = "Interrupted.", FAILED
    elif isinstance(error, GhostsparkError):
        message, code = str(error), BAD_INPUT
    elif isinstance(error, OSError):
        message, code = str(error), FAILED
    else:
        message, code = describe(error) + ("" if verbose else "\nAdd --verbose for the traceback."), FAILED
    terminal.print_status(message, "Error", "bold red")
    return code
