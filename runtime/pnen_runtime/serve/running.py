"""Listening, and serving until a signal asks to stop."""

import logging
import signal
import socket
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Any, Self

import uvicorn
from starlette.types import ASGIApp

from ..errors import PnenError, first_line
from .limits import Limits


@dataclass(frozen=True)
class Address:
    family: socket.AddressFamily
    where: tuple[Any, ...]

    @classmethod
    def of(cls, host: str, port: int) -> Self:
        """A name stands for one address, of IPv4 if it has one."""
        try:
            family, *_, where = min(socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM))
        except (OSError, UnicodeError) as error:
            raise PnenError(f"--host {host!r} has no address: {first_line(error)}") from error
        return cls(family, where)

    @property
    def is_loopback(self) -> bool:
        return ip_address(self.where[0]).is_loopback

    def listen(self) -> socket.socket:
        both = self.where[0] == "::" and socket.has_dualstack_ipv6()
        try:
            listener = socket.create_server(self.where, family=self.family, dualstack_ipv6=both)
        except OSError as error:
            cause = first_line(error).partition(" (while")[0]
            raise PnenError(f"cannot listen on {self.where[0]}, port {self.where[1]}: {cause}") from error
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)  # or a small reply waits 40 ms
        return listener


def url_of(listener: socket.socket) -> str:
    host, port, *_ = listener.getsockname()
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def server_for(app: ASGIApp, limits: Limits) -> uvicorn.Server:
    return uvicorn.Server(
        uvicorn.Config(
            app,
            http="h11",  # which limits the size of headers
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=75,  # longer than load balancers keep an idle connection
            timeout_graceful_shutdown=int(limits.seconds + limits.silence),
        )
    )


def serve_until(signals: Iterable[int], server: uvicorn.Server, listener: socket.socket) -> None:
    """After any of `signals`, what was accepted is finished. A second Ctrl-C cancels it."""
    # Libraries quote the files that they complain of, and nothing that was sent may be logged.
    logging.getLogger().addHandler(logging.NullHandler())
    warnings.simplefilter("ignore")
    for number in signals:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, server.handle_exit)
    server.run([listener])
