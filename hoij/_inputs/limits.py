"""Limits on size, which are checked before anything is expanded or allocated."""

import math
import os
import re
import sys
from functools import cache
from pathlib import Path

from hoij._errors import InputError

# The most rows and columns of a dense Jacobian that hoij will form by differentiation, or find the eigenvalues of.
MAX_PARAMETERS = 5000
FEWER_VALUES = "Pass a `statistic=` that returns only the values that you need"
_UNKNOWN_MEMORY = 2**34  # Bytes, assumed where the system does not say.


def check_parameters(count: int, subject: str, remedy: str) -> None:
    """Raise if `count` parameters are too many for a dense Jacobian. `subject` says what gives that many."""
    if count > MAX_PARAMETERS:
        raise InputError(
            f"{subject}, and hoij factorizes a dense Jacobian of at most {MAX_PARAMETERS:,} parameters. {remedy}."
        )


def fits_in_memory(values: int) -> bool:
    """Whether a float64 array of so many values takes at most a quarter of memory, which leaves room for copies."""
    return 8 * values <= min(_physical_memory(), _container_limit(), _room_in_process()) / 4


def check_memory(count: int, width: int, remedy: str) -> None:
    """Raise unless a float64 array of shape (count, width) `fits_in_memory`."""
    if not fits_in_memory(count * width):
        raise InputError(
            f"An array of {count:,} by {width:,} values needs {8 * count * width / 2**30:,.1f} GB, over a quarter of "
            f"the memory that this process may use. {remedy}."
        )


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return _UNKNOWN_MEMORY


@cache
def _container_limit(root: Path = Path("/")) -> float:
    """The lowest memory limit, in bytes, of this process's Linux control groups and the groups that contain them."""
    limits = [math.inf]
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # In cgroup versions 1 and 2.
        relative = Path(group.lstrip("/"))
        for folder in (relative, *relative.parents):  # A container may see its own group as the topmost.
            if (limit := _text(root / "sys/fs/cgroup" / controllers / folder / name).strip()).isdigit():
                limits.append(int(limit))
    return min(limits)


def _room_in_process() -> float:
    """The bytes that are left under `ulimit -v` and `ulimit -d`. JAX's threads alone reserve gigabytes of the first."""
    room = math.inf
    if sys.platform == "linux":  # Other systems do not enforce these limits.
        import resource

        for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                used = re.search(rf"{field}:\s*(\d+) kB", _text(Path("/proc/self/status")))
                room = min(room, limit - (1024 * int(used[1]) if used else 0))
    return room


def _text(path: Path) -> str:
    """The contents of a file, or an empty string if it cannot be read."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
