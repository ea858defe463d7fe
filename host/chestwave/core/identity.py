"""Content-based identity of a recording, independent of its name and path and of samples appended later.

A probe is a sparse excerpt of a file or of a signal, taken at indices that do not depend on the length. So a
recording that grows only appends to its probes, and an earlier digest is that of a prefix. Digests are stored
with results: a change to the probes makes every stored result look like another recording's.
"""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass

#: The JSON key under which results and models store their digests.
DIGESTS_KEY = "recording_digests"
#: The length of the probe in bytes, then the start of its SHA-256.
DIGEST_PATTERN = re.compile(r"(\d{1,9})-[0-9a-f]{16}")
# The step is the index divided by this, so a night needs under 1,000 reads, which end in its last 1.6 %.
STEP_DIVISOR = 64


def list_probe_indices(length: int) -> list[int]:
    """Return the geometrically spaced indices below `length`."""
    indices, index = [], 0
    while index < length:
        indices.append(index)
        index += 1 + index // STEP_DIVISOR
    return indices


def find_digests(text: str) -> list[str]:
    """Return the digests in the label `text`, where each follows a ``#``."""
    return [part.strip() for part in text.split("#")[1:] if DIGEST_PATTERN.fullmatch(part.strip())]


def _compute_digest(probe: bytes) -> str:
    return f"{len(probe)}-{hashlib.sha256(probe).hexdigest()[:16]}"


@dataclass(frozen=True, repr=False)
class Identity:
    """The probes of one recording. One match suffices: each kind is invariant where the other is not."""

    #: Independent of the reading options. Empty if the recording is not a complete file.
    file_probe: bytes = b""
    #: One for each signal. They are independent of the file format, and of which sensors are selected.
    signal_probes: tuple[bytes, ...] = ()

    @property
    def _probes(self) -> list[bytes]:
        return [probe for probe in (self.file_probe, *self.signal_probes) if probe]

    @property
    def digests(self) -> list[str]:
        return [_compute_digest(probe) for probe in self._probes]

    def matches_any(self, digests: Iterable[str]) -> bool:
        """Return whether one of `digests` is of this recording, at its present length or an earlier one."""
        parsed = filter(None, map(DIGEST_PATTERN.fullmatch, digests))
        return any(
            _compute_digest(probe[: int(match[1])]) == match[0] for match in parsed for probe in self._probes
        )
