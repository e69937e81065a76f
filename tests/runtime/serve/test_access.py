"""Who gets in."""

import pytest
from serving import picture, serving
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException

from pnen_runtime.serve.access import Access

LOCAL, PUBLIC, PROXIED = Access(), Access(public=True), Access(hosts=frozenset({"pnen.example"}))


@pytest.mark.parametrize(
    ("access", "host", "origin", "allowed"),
    [
        (LOCAL, "127.0.0.1:8000", None, True),
        (LOCAL, "LocalHost", None, True),
        (LOCAL, "[::1]:8000", "http://[::1]:8000", True),
        (LOCAL, None, None, True),
        (LOCAL, "site.example:8000", None, False),
        (LOCAL, "site.example:8000", "http://site.example:8000", False),
        (LOCAL, "127.0.0.1.site.example", None, False),
        (LOCAL, "192.0.2.1", None, False),
        (LOCAL, "[", None, False),
        (LOCAL, "", None, False),
        (LOCAL, "localhost:8000", "https://site.example", False),
        (LOCAL, "localhost:8000", "http://localhost:3000", False),
        (LOCAL, "localhost:8000", "null", False),
        (PUBLIC, "192.0.2.1:8000", "http://192.0.2.1:8000", True),
        (PUBLIC, "192.0.2.1:8000", "http://192.0.2.2:8000", False),
        (PUBLIC, "site.example", None, False),
        (PROXIED, "pnen.example", "https://pnen.example", True),
        (PROXIED, "127.0.0.1:8000", "https://pnen.example", True),
        (PROXIED, "pnen.example", "https://site.example", False),
    ],
)
def test_without_a_token_no_other_site_gets_in(access, host, origin, allowed):
    headers = Headers({name: value for name, value in (("host", host), ("origin", origin)) if value is not None})
    if allowed:
        assert access.check(headers, True) is None
    else:
        with pytest.raises(HTTPException, match="403"):
            access.check(headers, True)


def test_the_service_holds_to_that(service):
    assert service("/v1/l0-tiny", picture(), origin=service.url).status == 200
    assert service("/v1/l0-tiny", picture(), origin="https://site.example").status == 403
    assert "--allow-host" in service("/", host="site.example").error
    assert "frame-ancestors 'none'" in service("/").headers["content-security-policy"]


def test_a_token_guards_all_but_health_and_the_pages_files():
    with serving("l0-tiny", access=Access(b"s3cret")) as client:
        requests = [
            ("/v1/l0-tiny", picture()),
            ("/preview", picture()),
            ("/metrics",),
            ("/v1",),
            ("/v2/models/l0-tiny",),
        ]
        for request in requests:
            assert client(*request, authorization="bearer s3cret", host="proxy.example").status == 200
            for wrong in ("", "Bearer", "Bearer s3cre", "Bearer s3cret1", "Basic s3cret", "Bearer é"):
                reply = client(*request, authorization=wrong)
                assert (reply.status, reply.headers["www-authenticate"]) == (401, "Bearer")
        assert client("/v2/models/l0-tiny/infer", b"{}").status == 401
        assert {client(path).status for path in ("/", "/page.js", "/v2/health/ready", "/v2/health/live")} == {200}


def test_an_orchestrators_probes_pass(service):
    assert service.raw(b"GET /v2/health/ready HTTP/1.0\r\n\r\n").startswith(b"HTTP/1.1 200")
    assert (reply := service("/v2/health/ready", None, "HEAD")).status == 200 and not reply.body


def test_endless_headers_are_refused(service):
    assert service.raw(b"GET / HTTP/1.1\r\nCookie: " + b"a" * 17_000).startswith(b"HTTP/1.1 400")
