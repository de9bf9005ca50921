"""The cases whose outcome differs from the release's on purpose.

An entry is `"module/case": "the reason"`, with the name that the failing test prints. The case must still
run, or still be refused with the same exit code. It must also differ, so that no entry outlives its reason.
"""

ON_PURPOSE: dict[str, str] = {}
