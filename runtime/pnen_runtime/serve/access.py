"""Who may use the service."""

import hmac
from dataclasses import dataclass, field
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException


@dataclass(frozen=True)
class Access:
    token: bytes = field(default=b"", repr=False)
    hosts: frozenset[str] = frozenset()
    """The names by which it is reached, beside localhost."""
    public: bool = False
    """It listens on more than the loopback address."""

    def check(self, headers: Headers, needs_token: bool) -> None:
        """A web site cannot know the token. Without one, it must be kept from using its visitor's browser."""
        if self.token:
            scheme, _, given = headers.get("authorization", "").partition(" ")
            fits = hmac.compare_digest(given.strip().encode("latin-1"), self.token) and scheme.lower() == "bearer"
            if needs_token and not fits:
                cause = "the token is wrong" if scheme else "a token is needed"
                raise HTTPException(401, f"{cause}: send Authorization: Bearer TOKEN", {"www-authenticate": "Bearer"})
            return
        host, origin = headers.get("host"), headers.get("origin")
        if host is not None and not self._is_own(name_in(host)):  # a browser always sends one
            raise HTTPException(403, "the Host is not this server's; start it with that name in --allow-host")
        authority = (origin or "").partition("://")[2]
        if origin is not None and authority != host and name_in(authority) not in self.hosts:
            raise HTTPException(403, "a page from another Origin may not use this server")

    def _is_own(self, name: str | None) -> bool:
        """A site can point a name of its own at this machine, but an address is no site's."""
        try:
            return name in {"localhost", *self.hosts} or ip_address(name or "").is_loopback or self.public
        except ValueError:
            return False


def name_in(authority: str) -> str | None:
    """Of `NAME:PORT` or `[ADDRESS]:PORT`, in lower case."""
    try:
        return urlsplit(f"//{authority}").hostname
    except ValueError:
        return None
