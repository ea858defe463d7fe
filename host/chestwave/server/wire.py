"""The upload protocol that the client and the server share. docs/server-api.md is the reference.

``PUT api/uploads/KEY`` carries the bytes of a file from the offset in `OFFSET_HEADER`. The server appends
them only if its copy then has the digest in `DIGEST_HEADER`, and responds with the ``size`` on its disk.
"""

import ipaddress

UPLOADS_ROUTE = "api/uploads"
#: The percent-encoded stem of the file name. It is not part of the URL, because proxies log URLs.
NAME_HEADER = "Chestwave-Name"
OFFSET_HEADER = "Chestwave-Offset"
#: SHA-256 of the file from its first byte to the last byte of this request.
DIGEST_HEADER = "Chestwave-Sha256"
#: The age of this request's last sample, in seconds. An age needs no synchronised clocks.
LAG_HEADER = "Chestwave-Lag"
#: The HTTP status for an offset beyond the end of the server's copy.
STATUS_OFFSET_MISMATCH = 416
#: The HTTP status for data that was erased on the server. The client must not retry.
STATUS_ERASED = 410


def is_loopback(host: str) -> bool:
    """Return whether `host` is a loopback address or ``localhost``."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
