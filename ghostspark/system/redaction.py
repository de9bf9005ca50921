"""Keeps the credentials that people put in URIs out of logs, parameters, files and reports."""

import re
from typing import TypeVar, cast

T = TypeVar("T")

MASK = "***"

_SECRET_NAME = r"[\w.-]{0,40}(?:password|passwd|pwd|secret|token|signature|credential|key|key_?id|auth|sig)s?"
# Up to the last @, since keys are pasted with their slashes. A port is not a password.
_USER_AND_PASSWORD = r"(?<=:/)/?(?P<secret>[^\s/:@\[]*:(?!\d{1,5}/)\S*)@"
_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        _USER_AND_PASSWORD,
        # A token alone. In Azure's schemes that place holds the container.
        r"(?<=://)(?<!abfs://)(?<!abfss://)(?<!wasb://)(?<!wasbs://)(?P<secret>[^\s/]+)@",
        rf"(?:[?&;]|%3B)(?!run_key){_SECRET_NAME}(?:=|%3D)(?P<secret>[^\s&;'\"]+)",
        # The options of a SQL query.
        r"\b(?:password|secret|secret_?key|token)['\"]?\s*(?:=>?\s*)?(?<=[\s=>])['\"](?P<secret>[^'\"]+)['\"]",
    )
]


def redact(text: object) -> str:
    """`text` with the passwords, tokens and signatures of its URIs masked."""
    masked = str(text)
    for pattern in _PATTERNS:
        masked = pattern.sub(_mask, masked)
    return masked


def public_location(location: str) -> str:
    """For a message: a URI with no password and no query, where `redact` would leave their masks."""
    if "://" not in location:
        return location
    return re.sub(_USER_AND_PASSWORD, _mask, location).replace(f"{MASK}@", "").partition("?")[0]


def redact_values(value: T) -> T:
    """`redact` for every string in a JSON value."""
    if isinstance(value, dict):
        return cast(T, {key: redact_values(item) for key, item in value.items()})
    if isinstance(value, list):
        return cast(T, [redact_values(item) for item in value])
    return cast(T, redact(value)) if isinstance(value, str) else value


def describe(error: BaseException) -> str:
    """One masked line on an error from Python or from the JVM."""
    text = str(error)
    if hasattr(error, "java_exception"):
        text = text.partition("\n: ")[2] or text  # Py4J's first line only names the call.
    # Masked before it is cut short: half a URI no longer looks like one.
    line = redact(text.strip().partition("\n")[0])[:400]
    return f"{type(error).__name__}: {line}" if line else type(error).__name__


def _mask(match: re.Match[str]) -> str:
    start, end = match.span("secret")
    return match.string[match.start() : start] + MASK + match.string[end : match.end()]
