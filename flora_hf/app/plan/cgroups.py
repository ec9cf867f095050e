"""The memory limits that Docker, Kubernetes and Slurm set on Linux, which the machine's own figures do not show."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

OWN_GROUPS, MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For versions 2 and 1, by the name of the controller: the files of the limit and the usage, and a prefix in the stats.
_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def free_in_groups() -> Iterator[int]:
    """The bytes that are left in each limited group that holds this process. Cached files count as free."""
    for line in OWN_GROUPS.read_text().splitlines() if OWN_GROUPS.exists() else ():
        _, controller, path = line.split(":", 2)
        if controller not in _FILES:
            continue
        limit, usage, prefix = _FILES[controller]
        own = PurePosixPath(path.lstrip("/"))
        # Slurm limits a group above ours, and a container sees its own group as the root.
        for folder in (MOUNT / controller / group for group in (own, *own.parents)):
            with suppress(OSError, ValueError):  # the group is hidden, or its limit is "max"
                stats = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                cached = sum(int(stats.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
                yield max(0, int((folder / limit).read_text()) - int((folder / usage).read_text()) + cached)
