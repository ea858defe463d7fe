"""The server's resource limits, its rate limiter, and the error that rejects a request."""

import time
from dataclasses import dataclass


@dataclass(frozen=True)
class ServerLimits:
    """The limits that docs/server-api.md lists."""

    max_body_bytes: int = 4 << 20
    #: For the login form and the phone form, which contain only a token.
    max_form_bytes: int = 4096
    max_corrections_bytes: int = 1 << 20
    #: The maximum interval between two chunks of a request body.
    read_timeout_s: float = 20.0
    #: The minimum mean rate of a request body, after a grace period of `read_timeout_s`.
    min_body_bytes_per_s: float = 500.0
    #: From the start of a connection, or the end of a response, to the end of the next request's headers.
    header_timeout_s: float = 10.0
    #: The maximum time for which a client may read nothing of a response.
    write_timeout_s: float = 60.0
    #: Per token. A live recording makes two or three requests per second.
    requests_per_s: float = 200.0
    max_open_requests: int = 100
    #: Per client address.
    failures_per_minute: float = 10.0
    #: Per sender.
    max_storage_bytes: int = 50 * 10**9
    max_recordings: int = 5000
    #: Reserved, so that results and logins can still be written when uploads have filled the disk.
    min_free_disk_bytes: int = 200 * 10**6
    max_connections: int = 800


class HttpError(Exception):
    """Rejects a request with `status` and the body ``{"error": message}``."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class RateLimiter:
    """A token bucket for each key, which holds `capacity` units and gains `refill_per_s`.

    Unauthenticated clients choose the keys, so their number is bounded: the least recently used is evicted.
    """

    MAX_KEY_COUNT = 10_000

    def __init__(self, capacity: float, refill_per_s: float) -> None:
        self._capacity, self._refill_per_s = capacity, refill_per_s
        self._buckets: dict[str, tuple[float, float]] = {}

    def get_available(self, key: str) -> float:
        available, updated_s = self._buckets.get(key, (self._capacity, 0.0))
        return min(self._capacity, available + (time.monotonic() - updated_s) * self._refill_per_s)

    def try_acquire(self, key: str) -> bool:
        """Take one unit from the bucket of `key`. Return False if it holds less than one."""
        if (available := self.get_available(key)) < 1:
            return False
        self._buckets.pop(key, None)
        self._buckets[key] = available - 1, time.monotonic()
        if len(self._buckets) > self.MAX_KEY_COUNT:
            del self._buckets[next(iter(self._buckets))]
        return True
