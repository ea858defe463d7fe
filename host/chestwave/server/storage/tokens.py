"""Access tokens, and the browser sessions that are created with them. Only their hashes are stored."""

import base64
import hashlib
import secrets
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from chestwave.core.errors import ChestwaveError
from chestwave.core.text import normalize_label
from chestwave.server.storage.audit_log import AuditLog, format_local_time
from chestwave.server.storage.index import IndexDatabase

type TokenRole = Literal["sender", "viewer", "corrector"]

# 120 bits cannot be guessed, so a fast hash suffices. As 24 characters they can be typed on a phone.
SECRET_BYTES = 15
MAX_NAME_LENGTH = 60
DAY_S = 24 * 3600
LOGIN_LIFETIME_S = 7 * DAY_S
#: The cookie and its row outlive the session, so that the login page can report the expiry.
COOKIE_LIFETIME_S = 30 * DAY_S
MAX_TOKEN_LIFETIME_DAYS = 36_500
SELECT_PRINCIPALS = "SELECT name, role, made, study, subject, ends_at FROM tokens"


@dataclass(frozen=True)
class Principal:
    """The identity and the permissions of a token."""

    name: str
    role: TokenRole
    created: str
    #: If empty, a viewer can access every study, and a sender's recordings belong to none.
    study: str = ""
    #: If not empty, the only subject that a sender may upload.
    subject: str = ""
    expires_at: float | None = None

    @property
    def is_expired(self) -> bool:
        return self.expires_at is not None and time.time() >= self.expires_at

    def has_role(self, role: TokenRole) -> bool:
        return role == self.role or (role, self.role) == ("viewer", "corrector")

    def can_access(self, study: str) -> bool:
        return not self.study or normalize_label(self.study) == normalize_label(study)

    def is_sender_for(self, subject: str) -> bool:
        token_subject = normalize_label(self.subject or self.name)
        return self.role == "sender" and token_subject == normalize_label(subject)

    @property
    def scope_description(self) -> str:
        parts = [self.study and f"study {self.study}", self.subject and f"subject {self.subject}"]
        if self.expires_at:
            parts.append(f"{'expired' if self.is_expired else 'until'} {format_local_time(self.expires_at)}")
        return ", ".join(filter(None, parts))


class TokenStore:
    """Every lookup queries the index of `directory`, so a revocation applies to the next request."""

    def __init__(self, directory: Path) -> None:
        self._index, self._audit_log = IndexDatabase(directory), AuditLog(directory)

    def add(
        self,
        name: str,
        role: TokenRole,
        study: str | None = None,
        subject: str | None = None,
        days: float | None = None,
    ) -> str:
        """Create a token and return its secret, which cannot be retrieved later.

        Parameters
        ----------
        name
            Unique among the tokens. It appears in the audit log, and names a sender's directory.
        role
            A sender uploads, a viewer reads, and a corrector reads and saves corrections.
        study, subject
            Restrict the token to one study, and a sender's token to one subject.
        days
            The lifetime. By default the token does not expire.
        """
        validate_token_options(name, role, study, subject, days)
        token = _generate_secret()
        self._index.query(
            "INSERT OR IGNORE INTO tokens VALUES (?, ?, ?, ?, ?, ?, ?)",
            name,
            role,
            _hash_secret(token),
            format_local_time(time.time()),
            (study or "").strip(),
            (subject or "").strip(),
            days and time.time() + days * DAY_S,
        )
        if not (principal := self.find_by_token(token)):
            raise ChestwaveError(f"{name} already has a token: choose another name, or --revoke it first")
        description = ", ".join(filter(None, (name, role, principal.scope_description)))
        self._audit_log.record_command("token added", description)
        return token

    def revoke(self, name: str) -> None:
        if name not in (principal.name for principal in self.list_principals()):
            raise ChestwaveError(f"{name} has no token: see the names with --list")
        self._index.query("DELETE FROM tokens WHERE name = ?", name)
        self._audit_log.record_command("token revoked", name)

    def list_principals(self) -> list[Principal]:
        return [Principal(*row) for row in self._index.query(f"{SELECT_PRINCIPALS} ORDER BY name")]

    def find_by_token(self, token: str) -> Principal | None:
        """Return the principal of `token`, even if it has expired."""
        return self._find_by_digest(_hash_secret(token))

    def log_in(self, token: str) -> str:
        """Return a session secret, which a browser stores instead of `token`. It ends with the token."""
        login = _generate_secret()
        expires_at = time.time() + LOGIN_LIFETIME_S
        self._index.query("DELETE FROM logins WHERE expires < ?", expires_at - COOKIE_LIFETIME_S)
        self._index.query(
            "INSERT INTO logins VALUES (?, ?, ?)", _hash_secret(login), _hash_secret(token), expires_at
        )
        return login

    def log_out(self, login: str) -> None:
        self._index.query("DELETE FROM logins WHERE digest = ?", _hash_secret(login))

    def find_session(self, login: str) -> tuple[Principal | None, str]:
        """Return the principal of the session secret `login`, and the reason if the session has ended."""
        digest = _hash_secret(login)
        if not (
            rows := self._index.query("SELECT token_digest, expires FROM logins WHERE digest = ?", digest)
        ):
            return None, "your session has ended because you logged out"
        ((token_digest, expires_at),) = rows
        if not (principal := self._find_by_digest(token_digest)):
            return None, "your session has ended because its token was revoked: ask for a new one"
        if principal.is_expired:
            return principal, "your session has ended because its token has expired: ask for a new one"
        if time.time() >= expires_at:
            return None, f"your session has ended after {LOGIN_LIFETIME_S // DAY_S} days: log in again"
        return principal, ""

    def _find_by_digest(self, digest: str) -> Principal | None:
        rows = self._index.query(f"{SELECT_PRINCIPALS} WHERE digest = ?", digest)
        return Principal(*rows[0]) if rows else None


def validate_token_options(
    name: str, role: TokenRole, study: str | None, subject: str | None, days: float | None
) -> None:
    """Validate the arguments of `TokenStore.add`.

    An empty `study` is an error, because an unset shell variable would otherwise grant every study.
    """
    for flag, text in (("--add", name), ("--study", study), ("--subject", subject)):
        if text is not None and not (text.isprintable() and text.strip() and len(text) <= MAX_NAME_LENGTH):
            raise ChestwaveError(
                f"{flag} {text!r:.80} is not a valid name: give 1 to {MAX_NAME_LENGTH} printable characters"
            )
    if subject is not None and role != "sender":
        raise ChestwaveError(f"--subject requires --role sender: restrict a {role} with --study")
    if days is not None and not 0 < days <= MAX_TOKEN_LIFETIME_DAYS:
        raise ChestwaveError(f"--days is {days:g}: give more than 0 and at most {MAX_TOKEN_LIFETIME_DAYS}")


def _generate_secret() -> str:
    return base64.b32encode(secrets.token_bytes(SECRET_BYTES)).decode().lower()


def _hash_secret(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
