"""Image files in memory, made by other libraries than the product's own writers, and stand-ins for a model."""

import io
import itertools
import struct
import zlib

import numpy as np
import tifffile
from PIL import Image

from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.images import decode_image, encode_image, process_image

SCENE = np.asarray(Image.open(PHOTO).reduce(6))[:64, 16:88] / 255
"""72×64, in [0, 1]."""


def decoded(data):
    return decode_image(io.BytesIO(data), "test")


def saved(image, plugin, **options):
    image.save(buffer := io.BytesIO(), plugin, **options)
    return buffer.getvalue()


def tiff(pixels, **options):
    tifffile.imwrite(buffer := io.BytesIO(), pixels, **options)
    return buffer.getvalue()


def smoother(pixels):
    """Like the real models, it depends on the scale of its input, on neighbours, and on the whole picture."""
    peak = np.iinfo(pixels.dtype).max if pixels.dtype.kind == "u" else 1
    values = np.atleast_3d(pixels / peak).astype(np.float32)
    colours = values[..., : 1 if values.shape[2] < 3 else 3]
    assert np.isfinite(values).all()
    colours += 0.3 * (np.roll(colours, 1, 1) - colours).clip(-0.1, 0.1) + 0.1 * (colours.mean() - colours) * colours
    values = values.reshape(pixels.shape)
    return values if peak == 1 else (values.clip(0, 1) * peak).round().astype(pixels.dtype)


def tripler(pixels):
    return pixels.repeat(3, 0).repeat(3, 1)


def through(data, model, format="tif", **options):
    """The file that comes of processing a file, and its notices in one string."""
    result, notices = encode_image(process_image(decoded(data), model, **options), format)
    return io.BytesIO(result), "; ".join(notices)


def raw_tiff(fields, body=b"", more=(), following=0):
    """A grey TIFF of one strip, which is `body` and lies at 8. `fields` change its tags; `more` are whole entries."""
    tags = {256: 8, 257: 8, 258: 8, 259: 1, 262: 1, 273: 8, 277: 1, 279: len(body), **fields}
    entries = sorted([*((code, 4, 1, value) for code, value in tags.items() if value is not None), *more])
    return b"II*\0" + struct.pack("<I", 8 + len(body)) + body + directory(entries, following)


def directory(entries, following=0):
    return struct.pack(f"<H{'HHII' * len(entries)}I", len(entries), *itertools.chain(*entries), following)


def png_with(chunks, image=None):
    """With further chunks after its header."""
    data = saved(image or Image.new("RGB", (3, 2)), "PNG")
    packed = (len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4) for kind, body in chunks)
    return b"".join([data[:33], *packed, data[33:]])


def box(kind, body):
    return (len(body) + 8).to_bytes(4) + kind + body


def with_property(data, kind, body):
    """An AVIF or HEIC of one item, which is given another property."""

    def grown(data, name, by):
        at = data.index(name) - 4
        return data[:at] + (int.from_bytes(data[at : at + 4]) + by).to_bytes(4) + data[at + 4 :]

    new, start, end, count = box(kind, body), data.index(b"ipco") + 4, data.index(b"ipma") - 4, 1
    while start < end:
        start, count = start + int.from_bytes(data[start : start + 4]), count + 1
    after = end + 19 + data[end + 18]
    listed = data[end : end + 18] + bytes([data[end + 18] + 1]) + data[end + 19 : after] + bytes([0x80 | count])
    pixels_at = data.index(b"mdat") + 4
    data = data[:end] + new + listed + data[after:]
    for name, by in ((b"ipco", len(new)), (b"ipma", 1), (b"iprp", len(new) + 1), (b"meta", len(new) + 1)):
        data = grown(data, name, by)
    at = data.index(pixels_at.to_bytes(4), data.index(b"iloc"))
    return data[:at] + (pixels_at + len(new) + 1).to_bytes(4) + data[at + 4 :]
