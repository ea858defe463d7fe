"""The resource usage of the current process, on Linux and macOS."""

import sys


def get_peak_memory_mb() -> float:
    if sys.platform == "win32":
        raise SystemExit("peak memory is not available on Windows: run this benchmark on Linux or macOS")
    else:
        import resource

        max_rss = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return max_rss * (1 if sys.platform == "darwin" else 1024) / 1e6
