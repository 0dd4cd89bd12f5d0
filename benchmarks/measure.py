"""Time and peak memory."""

import contextlib
import re
import resource
import sys
import time
from pathlib import Path


def timed(call, *args):
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = call(*args)
    return time.perf_counter() - start, result


def peak_mib():
    """The peak memory of this process. On Linux, it counts from the last `reset_peak`."""
    with contextlib.suppress(OSError, TypeError):
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def reset_peak():
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
