"""Picture files through the service."""

import gzip
import io
import json
import struct
import zlib
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from serving import animation, picture, pixels_of, serving

from pnen_runtime.cli import infer
from pnen_runtime.serve.pictures import _in_one_line


def turned_jpeg():
    (exif := Image.Exif()).update({0x0112: 6, 0x013B: "<b>Zoe</b>\r\nSet-Cookie: a"})
    return picture(format="JPEG", exif=exif, dpi=(300, 300))


def declaring(width, height):
    """A PNG whose header gives this size."""
    data, header = picture(), b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0)
    return data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:]


def form(*parts):
    each = (
        f"--edge\r\nContent-Disposition: form-data; {head}\r\n\r\n".encode() + data + b"\r\n" for head, data in parts
    )
    return b"".join(each) + b"--edge--\r\n"


FORM = {"content_type": "multipart/form-data; boundary=edge"}


@pytest.mark.parametrize(
    ("data", "model", "options", "media_type"),
    [
        (turned_jpeg(), "l0-tiny", {}, "image/jpeg"),
        (
            turned_jpeg(),
            "l0-tiny,enlarge2",
            {"strength": 2, "width": 50, "format": "webp", "quality": 80},
            "image/webp",
        ),
        (turned_jpeg(), "dejpeg,enlarge2", {"format": "ppm"}, "image/x-portable-anymap"),
        (picture(format="TIFF"), "enlarge2", {"strength": 0.5}, "image/tiff"),
        (picture(40, 30), "l0-tiny", {"width": 900}, "image/png"),  # which outgrows the first lane
        (animation(3), "enlarge2", {}, "image/gif"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_the_reply_is_the_file_that_pnen_infer_writes(service, tmp_path, capsys, data, model, options, media_type):
    (source := tmp_path / f"a.{Image.open(io.BytesIO(data)).format.lower()}").write_bytes(data)
    flags = [str(word) for name, value in options.items() for word in (f"--{name}", value)]
    assert infer.main([str(source), "--engine", model, "--json", *flags]) == 0
    (entry,) = json.loads(capsys.readouterr().out)["files"]
    reply = service(f"/v1/{model}?" + "&".join(f"{name}={value}" for name, value in options.items()), data)
    assert reply.body == (tmp_path / entry["output"]).read_bytes()
    assert json.loads(reply.headers["pnen-notices"]) == entry["notices"]
    assert reply.headers["content-type"] == media_type and "set-cookie" not in reply.headers


def test_every_way_of_sending_gives_the_same_result(service):
    data, path = picture(), "/v1/l0-tiny?strength=2"
    file = ('name="image"; filename="Zoë.png"', data)
    replies = [
        service(path + "&width=&format=", data, content_type="application/x-www-form-urlencoded"),
        service(path, iter([data[:10], data[10:]])),
        service(path, gzip.compress(data), content_encoding="gzip"),
        service(path, form(file), **FORM),
        service("/v1/l0-tiny", form(file, ('name="strength"', b"2")), **FORM),
    ]
    assert {reply.body for reply in replies} == {service(path, data).body} != {service("/v1/l0-tiny", data).body}


def test_a_large_form_stays_off_the_disk(service, monkeypatch):
    monkeypatch.setattr("tempfile.TemporaryFile", None)
    assert service("/v1/l0-tiny", form(('name="a"; filename="a"', picture() + bytes(3 << 20))), **FORM).status == 200


@pytest.mark.parametrize(
    ("path", "body", "headers", "status", "cause"),
    [
        ("l0-tiny", b"", {}, 400, "it is empty"),
        ("l0-tiny", b"https://example.invalid/a.jpg", {}, 400, "not an image"),
        ("l0-tiny", picture()[:200], {}, 400, "PNG"),
        ("l0-tiny", b"\0\0\0\x18ftypmp42" + bytes(99), {}, 415, "video"),
        ("l0-tiny", declaring(20_000, 20_000), {}, 413, "past the limit of 250,000,000 pixels"),
        ("enlarge2", declaring(12_000, 12_000), {}, 413, "125,000,000 pixels for a result 2 times as wide"),
        ("l0-tiny?width=30000", picture(), {}, 413, "that width gives"),
        ("l0-tiny?width=9000", animation(9), {}, 413, "that width gives"),
        ("l0-tiny?width=0", picture(), {}, 400, "width must be"),
        ("l0-tiny?width=1.5", picture(), {}, 400, "width must be"),
        ("l0-tiny?strength=nan", picture(), {}, 400, "strength must be a number"),
        ("l0-tiny?strength=9", picture(), {}, 400, "0.25 to 4"),
        ("l0-tiny?format=mp4", picture(), {}, 400, "not a format that can be written"),
        ("l0-tiny?format=gif", picture(), {}, 400, "only for animations"),
        ("l0-tiny?format=jpg", animation(2), {}, 400, "cannot hold its 2 frames"),
        ("l0-tiny?url=a", picture(), {}, 400, "no option 'url'"),
        ("l0", picture(), {}, 404, "there are l0-tiny, enlarge2, dejpeg"),
        ("l0-tiny,l0", picture(), {}, 404, "no such model"),
        ("l0-tiny,", picture(), {}, 404, "no such model"),
        ("..%2Fl0%2Fl0.json", picture(), {}, 404, "no such route"),
        (",".join(["dejpeg"] * 5), picture(), {}, 400, "at most 4"),
        ("l0-tiny", form(('name="file"', b"a.jpg")), FORM, 400, "holds no file"),
        ("l0-tiny", form(*[('name="a"; filename="a"', b"a")] * 2), FORM, 400, "Too many files"),
        ("l0-tiny", picture(), FORM, 400, "the form cannot be read"),
        ("l0-tiny", gzip.compress(picture())[:-9], {"content_encoding": "gzip"}, 400, "cut short"),
        ("l0-tiny", picture(), {"content_encoding": "br"}, 415, "gzip or deflate"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_is_told_its_cause(service, path, body, headers, status, cause):
    reply = service(f"/v1/{path}", body, **headers)
    assert reply.status == status and cause in reply.error


@given(st.sampled_from(["strength", "width", "format", "quality"]), st.text(max_size=3) | st.floats().map(str))
def test_no_option_is_the_servers_fault(service, name, value):
    assert service(f"/v1/l0-tiny?{name}={quote(value)}", picture(16, 1)).status in (200, 400)


@given(st.lists(st.text() | st.text(min_size=900), max_size=8).map(tuple))
def test_any_notices_fit_a_header(notices):
    line = _in_one_line(notices)
    assert line.isascii() and line.isprintable() and len(line) <= 3000
    *start, last = json.loads(line) or [None]
    assert tuple(json.loads(line)) == notices or last == f"and {len(notices) - len(start)} more"


def test_the_frames_of_an_animation_count_together():
    with serving("l0-tiny", pixels=1000) as client:
        assert client("/v1/l0-tiny", animation(3)).status == 200
        assert "4 frames come to 1,024 pixels" in client("/v1/l0-tiny", animation(4)).error


def test_a_later_page_may_be_larger_than_the_first(service):
    first, second = Image.new("L", (8, 8)), Image.new("L", (520, 520))
    first.save(file := io.BytesIO(), "TIFF", save_all=True, append_images=[second])
    (result := Image.open(io.BytesIO(service("/v1/l0-tiny", file.getvalue()).body))).seek(1)
    assert result.size == second.size


def test_a_preview_is_the_picture_as_a_png(service):
    reply = service("/preview", picture(format="TIFF"))
    assert reply.body.startswith(b"\x89PNG") and (pixels_of(reply.body) == pixels_of(picture())).all()
