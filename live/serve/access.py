"""Controls access to the server: its listening address, and the Host, Origin and token checks."""

import base64
import hashlib
import hmac
import ipaddress
import re
import socket
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from ...base.errors import InputError
from ...base.printable import quote_text

LOOPBACK = "127.0.0.1"
HTTP_PORT, MAX_PORT = 80, 65535
MIN_TOKEN_LENGTH = 8
_AUTHORITY = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::([0-9]{1,5}))?")


class Address(NamedTuple):
    """A host name or IP address, with a TCP port."""

    host: str
    port: int

    @classmethod
    def from_option(cls, text: str) -> "Address":
        """Parse the `[HOST:]N` of the listen option, in which the host defaults to loopback. Raise
        InputError if it is invalid.
        """
        authority = text if ":" in text else f"{LOOPBACK}:{text}"
        address = cls.from_header(authority) if re.search(r":[0-9]+$", authority) else None
        if not address or address.port > MAX_PORT:
            raise InputError(
                f"--listen {quote_text(text)}: write N, HOST:N or [IPV6]:N, with N up to {MAX_PORT}"
            )
        return address._replace(host=LOOPBACK) if address.host == "localhost" else address

    @classmethod
    def from_header(cls, text: str) -> "Address | None":
        """Parse the `HOST[:N]` of an HTTP header. Return None if it is malformed."""
        match = _AUTHORITY.fullmatch(text.lower())
        return cls(match[1] or match[2], int(match[3] or HTTP_PORT)) if match else None

    @property
    def ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        with suppress(ValueError):
            return ipaddress.ip_address(self.host)
        return None

    @property
    def is_loopback(self) -> bool:
        """Whether the host is a loopback address. Names are not resolved, so only `localhost`
        counts.
        """
        return self.host == "localhost" or bool(self.ip and self.ip.is_loopback)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass
class AccessPolicy:
    """Decides which requests the server accepts.

    `extra_hosts` are further host names to accept. `ports` is filled in as the ports are bound.
    """

    address: Address
    token: str | None = None
    no_token: bool = False
    extra_hosts: Sequence[str] = ()
    ports: set[int] = field(default_factory=set)

    def __post_init__(self) -> None:
        if self.token is not None and self.no_token:
            raise InputError("choose between --token and --no-token")
        if self.token is not None and not re.fullmatch(f"[!-~]{{{MIN_TOKEN_LENGTH},}}", self.token):
            raise InputError(
                f"--token needs {MIN_TOKEN_LENGTH} or more ASCII characters, and no space"
            )
        if not (self.address.is_loopback or self.token or self.no_token):
            raise InputError(
                f"--listen {self.address}: anyone who can reach that address could change the look"
                "\n  --token SECRET asks them for it, and --no-token lets them"
            )

    def is_host_allowed(self, header: str) -> bool:
        """Return whether the Host `header` names this server.

        This prevents DNS rebinding: a site can point its own name at this machine, but cannot make
        a browser send the server's name.
        """
        if not (requested := Address.from_header(header)):
            return False
        names = {name.lower() for name in self.extra_hosts}
        if not self.address.is_loopback:
            machine = socket.gethostname().lower()
            names |= {self.address.host, machine, f"{machine.partition('.')[0]}.local"}
            if requested.ip:
                return True
        return requested.is_loopback or requested.host in names

    def is_origin_allowed(self, origin: str, host_header: str) -> bool:
        """Return whether `origin` is this server's own page. A port that the server has not bound
        is another site.
        """
        scheme, _, rest = origin.partition("://")
        page, requested = Address.from_header(rest), Address.from_header(host_header)
        if scheme not in ("http", "https") or not page or not requested:
            return False
        return page == requested or (page.host == requested.host and page.port in self.ports)

    @property
    def cookie(self) -> tuple[str, str]:
        """The name and value of the cookie that replaces the token. The name has the port, since
        cookies ignore ports.
        """
        digest = hashlib.sha256(f"lutloom {self.token}".encode()).hexdigest()
        return f"lutloom-{min(self.ports, default=0)}", digest

    def is_authorized(
        self, headers: Mapping[str, str], query: Mapping[str, str], cookies: Mapping[str, str]
    ) -> bool:
        """Return whether no token is required, or the request has the token or its cookie."""
        if self.token is None:
            return True
        name, value = self.cookie
        pairs = [(candidate, self.token) for candidate in _iter_offered_tokens(headers, query)]
        return any(
            hmac.compare_digest(candidate.encode(errors="replace"), expected.encode())
            for candidate, expected in [*pairs, (cookies.get(name, ""), value)]
        )


def _iter_offered_tokens(headers: Mapping[str, str], query: Mapping[str, str]) -> Iterator[str]:
    """Yield each value of the request that could be the token."""
    yield query.get("token", "")
    yield headers.get("X-API-KEY", "")
    scheme, _, credentials = headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        yield credentials
    elif scheme.lower() == "basic":  # with any user name
        with suppress(ValueError):
            yield base64.b64decode(credentials).decode().partition(":")[2]
