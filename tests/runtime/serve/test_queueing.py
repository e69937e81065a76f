"""Limits, cancelling and fallbacks, with networks in NumPy that the tests hold up."""

import gc
import gzip
import socket
import threading
import weakref
from contextlib import suppress

import numpy as np
import pytest
from serving import picture, pixels_of, reply_from, serving, until
from stand_ins import Machine

from pnen_runtime.engine import Choices, load
from pnen_runtime.errors import Cancelled, PnenError

LARGE = picture(1200, 900, "BMP")


@pytest.fixture
def machine(monkeypatch):
    """Its network copies, and waits with any large tile until `go` is set."""
    machine = Machine(monkeypatch, "cpu fp32")
    machine.go, machine.held = threading.Event(), []

    def network(batch):
        if batch.shape[2] > 128:
            machine.held.append(batch.shape)
            machine.go.wait(60)
        return batch

    machine.behaviour["cpu fp32"] = network
    yield machine
    machine.go.set()


def test_a_body_past_the_limit_is_refused_however_it_comes(machine):
    with serving("l0", body=1 << 20) as client:
        unsent = b"POST /v1/l0 HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: 9999999\r\n\r\n"
        assert client.raw(unsent).startswith(b"HTTP/1.1 413")
        assert "1 MiB" in client("/v1/l0", bytes(20 << 20), connection="close").error
        assert client("/v1/l0", iter([bytes(1 << 16)] * 17)).status == 413
        assert client("/v1/l0", gzip.compress(bytes(9 << 20)), content_encoding="gzip").status == 413
        assert client.metric("pnen_queue_bytes") == 0


@pytest.mark.parametrize("limit", [{"queue": 2}, {"body": len(LARGE)}])
def test_a_full_queue_refuses_and_recovers(machine, limit):
    with serving("l0", **limit) as client:
        waiting = [client.start("/v1/l0", LARGE) for _ in range(2)]
        until(lambda: client.metric("pnen_queue_requests") == 2)
        reply = client("/v1/l0", picture())
        assert (reply.status, reply.headers["retry-after"], client("/v2/health/ready").status) == (429, "1", 200)
        machine.go.set()
        assert all((pixels_of(reply_from(each.getresponse()).body) == pixels_of(LARGE)).all() for each in waiting)
        assert client("/v1/l0", picture()).status == 200


def test_large_pictures_take_turns_and_neither_a_small_one_nor_a_refusal_waits(machine):
    with serving("l0", "wmf", "sd", pixels=2_000_000) as client:
        waiting = [client.start(f"/v1/{name}", LARGE, x_request_id=name) for name in ("l0", "wmf") * 3]
        until(lambda: machine.held)
        assert client("/v1/sd", picture()).status == 200
        assert client("/v1/sd", picture(1500, 1500, "BMP")).status == 413
        assert len(machine.held) == 1
        machine.go.set()
        assert {reply_from(each.getresponse()).status for each in waiting} == {200}


def test_a_client_that_leaves_cancels_its_work(machine):
    with serving("l0", choices=Choices(memory=64)) as client:
        running = client.start("/v1/l0", LARGE, x_request_id="a")
        until(lambda: machine.held)
        assert client("/progress/a").json["total"] > 1
        for each in [*(client.start("/v1/l0", LARGE) for _ in range(4)), running]:
            each.close()
        until(lambda: client.metric("pnen_requests_total", status="499") == 5)
        machine.go.set()
        assert client("/v1/l0", picture(520, 520, "BMP")).status == 200
        assert client.metric("pnen_queue_requests") == 0
        abandoned = len(machine.held)
        machine.held.clear()
        client("/v1/l0", picture(520, 520, "BMP"))
        assert abandoned == 1 + len(machine.held)


def test_cancelled_work_is_freed_without_the_garbage_collector(machine):
    (cancel := threading.Event()).set()
    alive = weakref.ref(image := np.zeros((8, 8, 3), np.uint8))
    gc.disable()
    try:
        with load("l0") as engine, suppress(Cancelled):
            engine(image, cancel=cancel)
        del image
        assert alive() is None
    finally:
        gc.enable()


def test_a_request_past_its_time_gets_504(machine):
    with serving("l0", seconds=0.3) as client:
        reply = client("/v1/l0", LARGE)
        assert reply.status == 504 and "0.3 s" in reply.error


def test_a_client_that_stands_still_loses_its_place(machine):
    machine.go.set()
    with serving("l0", silence=0.2) as client:
        assert client.raw(b"POST /v1/l0 HTTP/1.0\r\nContent-Length: 9\r\n\r\n1").startswith(b"HTTP/1.1 408")
        deaf = client.start("/v1/l0?width=2400", LARGE)
        deaf.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        until(lambda: client.metric("pnen_requests_total", status="499") == 1)
        assert client.metric("pnen_queue_bytes") == 0
        deaf.close()


def test_unread_replies_do_not_pile_up(machine):
    machine.go.set()
    with serving("l0", body=1 << 20) as client:
        deaf = [client.start("/v1/l0?width=3000", picture(format="BMP")) for _ in range(2)]
        replies = [each.getresponse() for each in deaf]
        assert sorted(reply.status for reply in replies) == [200, 429]


def test_a_back_end_that_fails_falls_back_and_shows(monkeypatch):
    def failing(batch):
        raise PnenError("the device is lost")

    machine = Machine(monkeypatch, "cuda fp32", "cpu fp32")
    with serving("l0") as client:
        assert (client.metric("pnen_backend", backend="cuda"), client.metric("pnen_fallback", model="l0")) == (1, 0)
        machine.behaviour["cuda fp32"] = failing
        assert (pixels_of(client("/v1/l0", picture()).body) == pixels_of(picture())).all()
        assert (client.metric("pnen_backend", backend="cpu"), client.metric("pnen_fallback", model="l0")) == (1, 1)
        machine.behaviour["cpu fp32"] = failing
        assert client("/v1/l0", picture()).status == 500


def test_a_fault_is_logged_without_what_was_sent(machine, caplog):
    with serving("l0") as client:
        machine.behaviour["cpu fp32"] = lambda batch: {}["pri" + "vate"]
        reply = client("/v1/l0", picture())
    assert reply.status == 500 and "unexpected KeyError" in caplog.text and "private" not in caplog.text + reply.error
