"""`pnen-serve` itself."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress

import pytest
from serving import Client, picture, reply_from, until

from pnen_runtime.cli.serve import EVERYDAY, main
from pnen_runtime.serve.running import Address


@pytest.fixture
def unbound(monkeypatch):
    """No address is bound: the command ends where it would be."""
    monkeypatch.delenv("PNEN_TOKEN", raising=False)
    monkeypatch.setattr(Address, "listen", lambda address: sys.exit(f"listens on {address.where[0]}"))


@pytest.mark.parametrize(
    ("words", "token", "outcome"),
    [
        ([], "", "listens on 127.0.0.1"),
        (["--host", "[::1]"], "", "listens on ::1"),
        (["--host", "0.0.0.0"], "", 2),
        (["--host", "::"], " \n", 2),
        (["--host", "0"], "", 2),
        (["--host", "0.0.0.0"], "a", "listens on 0.0.0.0"),
        (["--host", "0.0.0.0", "--no-token"], "", "listens on 0.0.0.0"),
        (["--no-token"], "a", 2),
    ],
)
def test_another_address_needs_a_token_or_its_waiver(unbound, monkeypatch, words, token, outcome):
    monkeypatch.setenv("PNEN_TOKEN", token)
    with pytest.raises(SystemExit) as stop:
        main(words)
    assert stop.value.code == outcome


def test_what_keeps_it_from_starting_is_named(capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["--port", str(taken.getsockname()[1])]) == 1
    assert "cannot listen on 127.0.0.1" in capsys.readouterr().err
    assert main(["denoize", "--port", "0"]) == 1 and "neither a file nor a shipped model" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM")
def test_sigterm_finishes_what_was_accepted_and_nothing_sent_is_logged():
    arguments, token = (
        [sys.executable, "-m", "pnen_runtime.cli.serve", "--port", "0"],
        {"authorization": "Bearer s3cret"},
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(arguments, env=os.environ | {"PNEN_TOKEN": "s3cret\n"}, **pipes) as server:
        try:
            client, data = Client(int(server.stdout.readline().rpartition(":")[2])), picture(format="TIFF")
            assert [model["name"] for model in client("/v1", **token).json["models"]] == list(EVERYDAY)
            client("/v1/private?private=1", data, **token)
            client("/v1/l0", b"private", content_type="multipart/form-data; boundary=a", **token)
            client("/v1/l0", data[:90], **token)
            accepted = client.start("/v1/l0", data[:99], content_length=str(len(data)), **token)
            until(lambda: b"pnen_queue_requests 1" in client("/metrics", **token).body)
            server.send_signal(signal.SIGTERM)
            with suppress(ConnectionError):
                until(lambda: not client("/v2/health/ready"))
            accepted.send(data[99:])
            assert reply_from(accepted.getresponse()).status == 200
            log = server.communicate(timeout=60)[1]
        finally:
            server.kill()
    assert server.returncode == 0 and "s3cret" not in log and log.endswith("to those with the token\n")
