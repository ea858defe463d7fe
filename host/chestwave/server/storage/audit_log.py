"""The audit log of logins, data access and administration. It contains token names, and never a token."""

import asyncio
import getpass
import ipaddress
import logging
import time
from collections.abc import Collection, Hashable, Iterator
from contextlib import suppress
from dataclasses import astuple, dataclass
from datetime import datetime
from typing import Literal

from chestwave.core.errors import ChestwaveError
from chestwave.server.limits import RateLimiter
from chestwave.server.storage.index import Database

type AuditAction = Literal[
    "login",
    "logout",
    "view",
    "download",
    "correction",
    "refusal",
    "token added",
    "token revoked",
    "erasure",
    "backup",
]

#: Applies separately to anonymous and to authenticated clients. No other entry is ever deleted.
MAX_REJECTION_ENTRIES = 5000
MAX_LOG_TEXT_LENGTH = 400
LOG_PAGE_SIZE = 1000
#: In the order of the fields of `LogEntry`.
LOG_COLUMNS = "at, who, action, what, address, count, until, number"
#: Identical views or rejections within this window share one entry, which counts them.
COALESCE_WINDOW_S = 600.0
#: The number of distinct rejections per token, and for all anonymous clients together. More are only counted.
MAX_REJECTIONS_PER_WINDOW = 50
OVERFLOW_MESSAGE = "further refusals, too many to list"
FLUSH_INTERVAL_S = 2.0
#: While the log cannot be written, up to this many entries are buffered.
MAX_UNSAVED_ENTRIES = 10_000


@dataclass
class LogEntry:
    timestamp: float
    #: A token name or a local user. Empty for an anonymous client.
    actor: str
    action: AuditAction
    description: str
    address: str = ""
    #: The number of occurrences from `timestamp` to `last_timestamp`.
    count: int = 1
    last_timestamp: float | None = None
    #: None until the entry is saved.
    row_id: int | None = None

    def __post_init__(self) -> None:
        # A file name need not be valid Unicode.
        self.actor = self.actor[:MAX_LOG_TEXT_LENGTH].encode(errors="replace").decode()
        self.description = self.description[:MAX_LOG_TEXT_LENGTH].encode(errors="replace").decode()


class AuditLog(Database):
    FILE_NAME = "log.sqlite"
    MIGRATIONS = (
        (
            "CREATE TABLE entries (number INTEGER PRIMARY KEY AUTOINCREMENT, at REAL, who TEXT, "
            "action TEXT, what TEXT, address TEXT, count INTEGER, until REAL)",
            "CREATE INDEX refusals ON entries (who = '', number) WHERE action = 'refusal'",
        ),
    )

    def record_command(self, action: AuditAction, description: str) -> None:
        """Save an entry whose actor is the local user who runs this process."""
        actor = "(command line)"
        with suppress(OSError):
            actor = f"{getpass.getuser()} {actor}"
        self.save([LogEntry(time.time(), actor, action, description)])

    def save(self, entries: Collection[LogEntry]) -> None:
        """Insert the new `entries`, update the others, and delete the oldest rejections beyond the limit."""
        with self.begin_transaction() as connection:
            statement = f"REPLACE INTO entries ({LOG_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
            row_ids = [connection.execute(statement, astuple(entry)).lastrowid for entry in entries]
            for is_anonymous in {not entry.actor for entry in entries if entry.action == "refusal"}:
                connection.execute(
                    "DELETE FROM entries WHERE number IN (SELECT number FROM entries "
                    "WHERE action = 'refusal' AND (who = '') = ? ORDER BY number DESC LIMIT -1 OFFSET ?)",
                    (is_anonymous, MAX_REJECTION_ENTRIES),
                )
        for entry, row_id in zip(entries, row_ids, strict=True):
            entry.row_id = row_id

    def iter_entries(self) -> Iterator[LogEntry]:
        """Yield the entries, oldest first. They are read in pages, so that a slow reader blocks no writer."""
        statement = f"SELECT {LOG_COLUMNS} FROM entries WHERE number > ? ORDER BY number LIMIT ?"
        last_row_id = 0
        while rows := self.query(statement, last_row_id, LOG_PAGE_SIZE):
            yield from (LogEntry(*row) for row in rows)
            last_row_id = rows[-1][-1]


class RequestLog:
    """Writes requests to `audit_log`, coalesced so that neither polling nor rejections can fill it."""

    def __init__(self, audit_log: AuditLog) -> None:
        #: Not empty while the log cannot be written.
        self.problem = ""
        self._audit_log, self._save_lock = audit_log, asyncio.Lock()
        self._recent_entries: dict[Hashable, LogEntry] = {}
        self._unsaved_entries: dict[int, LogEntry] = {}
        self._rejection_limiter = RateLimiter(
            MAX_REJECTIONS_PER_WINDOW, MAX_REJECTIONS_PER_WINDOW / COALESCE_WINDOW_S
        )

    async def record(self, actor: str, action: AuditAction, description: str, address: str) -> None:
        """Log a request. A new entry is saved before this returns, and so before any data is sent."""
        try:
            # A proxy's header can contain any text, even a token.
            address = str(ipaddress.ip_address(address.partition("%")[0]))
        except ValueError:
            address = ""
        key = actor, action, description, address
        is_new_rejection = action == "refusal" and key not in self._recent_entries
        if is_new_rejection and not self._rejection_limiter.try_acquire(actor):
            key = actor, action, OVERFLOW_MESSAGE, ""
        if entry := self._recent_entries.get(key):
            entry.count += 1
            entry.last_timestamp = time.time()
        else:
            entry = LogEntry(time.time(), *key)
        if action in ("view", "refusal"):
            self._recent_entries[key] = entry
        if len(self._unsaved_entries) < MAX_UNSAVED_ENTRIES:
            self._unsaved_entries[id(entry)] = entry
        if entry.count == 1:
            await self.flush()

    async def flush_after_interval(self) -> None:
        await asyncio.sleep(FLUSH_INTERVAL_S)
        cutoff = time.time() - COALESCE_WINDOW_S
        self._recent_entries = {
            key: entry for key, entry in self._recent_entries.items() if entry.timestamp > cutoff
        }
        await self.flush()

    async def flush(self) -> None:
        async with self._save_lock:
            if not (entries := self._unsaved_entries):
                return
            self._unsaved_entries = {}
            try:
                await asyncio.to_thread(self._audit_log.save, entries.values())
                self.problem = ""
            except ChestwaveError as error:
                self._unsaved_entries = entries | self._unsaved_entries
                if not self.problem:
                    logging.getLogger(__name__).warning("%s", error)
                self.problem = "The audit log cannot be written: check the server's disk."


def format_local_time(timestamp: float) -> str:
    return datetime.fromtimestamp(timestamp).astimezone().isoformat(timespec="seconds")
