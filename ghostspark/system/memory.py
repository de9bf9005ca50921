"""How much memory this process may take."""

import math
import os
from contextlib import suppress
from pathlib import Path


def available_bytes() -> float:
    """The least of the machine's memory, its container's limit and the process's own. Infinite if unknown.

    What other programs use now is not taken off, so a table over this figure can never fit.
    """
    limits: list[float] = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no `sysconf`.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _cgroup_files():
        with suppress(OSError, ValueError):  # The file says "max" where there is no limit.
            limits.append(int(path.read_text()))
    with suppress(ImportError):
        import resource  # noqa: PLC0415 (not on Windows)

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


def _cgroup_files() -> list[Path]:
    """The memory limits of this process's control group and its parents, in both versions of Linux's."""
    groups = {Path("/")}
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                groups |= {Path(group), *Path(group).parents}
    patterns = ("/sys/fs/cgroup{}/memory.max", "/sys/fs/cgroup/memory{}/memory.limit_in_bytes")
    return [Path(pattern.format(group)) for group in groups for pattern in patterns]
