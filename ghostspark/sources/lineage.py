"""Where a table came from, in the terms of MLflow's dataset sources."""

import os
from urllib.parse import urlsplit

from ghostspark.sources import catalog
from ghostspark.sources.source import Source
from ghostspark.system.redaction import public_location, redact_values

_SAME_STORE = {"": "local", "file": "local", "s3a": "s3", "s3n": "s3"}


def origin_of(source: Source) -> dict[str, object]:
    """`source` has been pinned, so it says whether it is a catalog table."""
    kind, place = _place(source)
    name = source.location.rstrip("/") if source.location else "query"
    if source.format == "table":
        name = ".".join(catalog.parts_of(name)) or name
    found: dict[str, object] = {"name": public_location(name), "source_type": kind, "source": place}
    return redact_values({**found, "where": source.where} if source.where else found)


def _place(source: Source) -> tuple[str, dict[str, object]]:
    if source.location is None:
        return "spark", {"sql": source.query}
    location, version = public_location(os.path.expanduser(source.location)), source.delta_version
    if source.format == "table" and version is None:
        return "spark", {"table_name": catalog.quoted_name(location)}
    if source.format == "table":
        name = ".".join(catalog.parts_of(location))
        return "delta_table", {"delta_table_name": name, "delta_table_version": version}
    scheme = urlsplit(location).scheme if ":/" in location else ""
    location = os.path.abspath(location) if os.path.exists(location) else location
    if version is not None:
        return "delta_table", {"path": location, "delta_table_version": version}
    return _SAME_STORE.get(scheme, scheme), {"uri": location}
