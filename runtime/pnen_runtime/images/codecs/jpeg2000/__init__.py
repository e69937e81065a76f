"""JPEG 2000, as a JP2 file or a bare codestream. OpenJPEG codes the samples; the boxes around them are handled here."""

import io
import math
import struct
from dataclasses import replace
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from ....errors import PnenError
from ... import formats
from ...limits import check_header, check_packing
from ...picture import Metadata, Picture
from ...records import boxes
from ...records.boxes import box
from ...tones.samples import as_float32, as_stored, narrowed, unpremultiplied, widened
from .. import Encoded
from . import codestream

DEFAULT_QUALITY = 95
_SRGB, _GREY = 16, 17
_COLOUR, _ALPHA, _PREMULTIPLIED, _OTHER = 0, 1, 2, 0xFFFF
_XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_GEOTIFF = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")
_EXIF = b"JpgTiffExif->JP2"


def check(data: bytes, max_pixels: int) -> None:
    codestream.check(_unboxed(data)[1][0], max_pixels)


def _unboxed(data: bytes) -> tuple[list[tuple[bytes, bytes]], list[bytes]]:
    """The boxes, and the codestreams among them."""
    outer = [(b"jp2c", data)] if data.startswith(codestream.START) else list(boxes.split(data))
    streams = [body for kind, body in outer if kind == b"jp2c"]
    if not streams or not streams[0].startswith(codestream.START):
        raise ValueError("the file is truncated")
    return outer, streams


def decode(file: BinaryIO, max_pixels: int) -> Picture:
    outer, streams = _unboxed(data := file.read())
    header = dict(reversed(list(boxes.split(dict(outer).get(b"jp2h", b"")))))  # the first of a kind counts
    width, height, count = codestream.check(streams[0], max_pixels)
    check_header(width, height, max_pixels, len(streams), "pictures")
    if count > 4:
        check_packing(width * height * count, len(data), max_pixels, f"{count} bands")
    layouts, colours = set(struct.iter_unpack("BBB", streams[0][42 : 42 + 3 * count])), header.get(b"colr", b"")
    space = int.from_bytes(colours[3:7]) if colours[:1] == b"\1" else None
    metadata = _metadata(outer, header, streams[0])
    (depth, *sampling), *others = layouts
    if others or sampling != [1, 1] or b"pclr" in header or space not in (None, 0, _SRGB, _GREY):
        return _through_pillow(data, (width, height), metadata, deep=any(layout[0] & 0x7F > 7 for layout in layouts))
    samples, bits = np.atleast_3d(imagecodecs.jpeg2k_decode(streams[0], planar=False)), (depth & 0x7F) + 1
    if samples.dtype.kind == "i" or bits > 16:
        samples, metadata = as_float32(samples), replace(metadata, stored=samples.dtype.name)
    else:
        samples = widened(samples, 2**bits - 1)
        metadata = replace(metadata, peak=2**bits - 1 if 8 < bits < 16 else None)
    metadata.native["bits"] = bits
    return _sorted(samples, header.get(b"cdef"), 1 if space == _GREY or count < 3 else 3, metadata)


def _sorted(samples: Any, definitions: bytes | None, colours: int, metadata: Metadata) -> Picture:
    """Tell colours, alpha and further bands apart."""
    count = samples.shape[2]
    if definitions:
        roles = list(struct.iter_unpack(">HHH", definitions[2:]))
        order = [channel for channel, role, _ in sorted(roles, key=lambda entry: entry[2]) if role == _COLOUR]
        alphas = [(channel, role) for channel, role, _ in roles if role in (_ALPHA, _PREMULTIPLIED)][:1]
        order = order if len(order) == colours else list(range(colours))
    else:  # many encoders do not label alpha; but a map's fourth band is seldom that
        order, alphas = list(range(colours)), [(colours, _ALPHA)] * (count == colours + 1 and not metadata.bound)
    order += [channel for channel, _ in alphas]
    pixels, rest = samples[..., order], [channel for channel in range(count) if channel not in order]
    if alphas and alphas[0][1] == _PREMULTIPLIED:
        pixels = unpremultiplied(pixels)
    metadata = replace(metadata, spectral=colours == 1 and len(rest) > 1)
    return Picture(pixels[..., 0] if len(order) == 1 else pixels, metadata, samples[..., rest] if rest else None)


def _through_pillow(data: bytes, size: tuple[int, int], metadata: Metadata, deep: bool) -> Picture:
    """For palettes, inks and subsampled chroma, which imagecodecs does not convert."""
    from PIL import Jpeg2KImagePlugin

    from .. import pillow

    if (image := Jpeg2KImagePlugin.Jpeg2KImageFile(io.BytesIO(data))).size != size:
        raise ValueError("its header and its codestream differ in size")
    losses = ("its samples were read at 8 bits, fewer than it has",) * deep
    return pillow.load(image, **vars(metadata) | {"losses": losses})


def _metadata(outer: list[tuple[bytes, bytes]], header: dict[bytes, bytes], stream: bytes) -> Metadata:
    named = {body[:16]: body[16:] for kind, body in outer if kind == b"uuid"}
    copied = [(kind, body) for kind, body in outer if kind in (b"xml ", b"asoc", b"jp2i")]
    colours, dpi, coding = header.get(b"colr", b""), None, stream.find(b"\xff\x52\0", 42)
    for _, body in boxes.split(header.get(b"res ", b"")):
        down, per_down, across, per_across, *powers = struct.unpack(">4H2b", body)
        if dpi is None and per_down and per_across:
            dpi = (across / per_across * 10.0 ** powers[1] * 0.0254, down / per_down * 10.0 ** powers[0] * 0.0254)
    return Metadata(
        icc=colours[3:] if colours[:1] in (b"\2", b"\3") else None,
        dpi=dpi,
        exif=named.get(_EXIF),
        xmp=named.get(_XMP),
        lossy=stream[coding + 13 : coding + 14] == b"\0",  # the 9-7 wavelet
        native={"boxes": copied, "geotiff": named.get(_GEOTIFF)},
        bound=("its map coordinates",) * (_GEOTIFF in named or b"asoc" in dict(copied)),
    )


def encode(picture: Picture, quality: int | None) -> Encoded:
    metadata, samples = picture.metadata, picture.pixels
    samples = samples if picture.bands is None else np.dstack([samples, picture.bands])
    bits = 8 * samples.itemsize
    if samples.dtype.kind == "f":
        bits = metadata.native["bits"]
        limits = (0, 2**bits - 1) if str(metadata.stored).startswith("u") else (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
        samples = as_stored(samples.clip(*limits), str(metadata.stored), None)
    elif metadata.peak and metadata.peak.bit_count() == metadata.peak.bit_length():
        samples, bits = narrowed(samples, metadata.peak), metadata.peak.bit_length()
    quality = quality or (DEFAULT_QUALITY if metadata.lossy and metadata.native else None)
    level = quality and round(22 + 0.3 * quality)  # the PSNR to reach, in dB
    stream = imagecodecs.jpeg2k_encode(
        samples, level, codecformat="j2k", planar=False, bitspersample=bits, reversible=not level
    )
    if metadata.format is formats.J2K:
        return bytes(stream), []
    records, losses = _records(metadata)
    start = box(b"jP  ", b"\r\n\x87\n") + box(b"ftyp", b"jp2 \0\0\0\0jp2 ")
    return b"".join([start, box(b"jp2h", _header(picture, stream[42])), *records, box(b"jp2c", bytes(stream))]), losses


def _header(picture: Picture, depth: int) -> bytes:
    metadata, colours = picture.metadata, picture.colours.shape[2]
    roles = [(_COLOUR, index + 1) for index in range(colours)] + [(_ALPHA, 0)] * (picture.alpha is not None)
    roles += [(_OTHER, _OTHER)] * (0 if picture.bands is None else picture.bands.shape[2])
    space = b"\2\0\0" + metadata.icc if metadata.icc else b"\1\0\0" + (_GREY if colours == 1 else _SRGB).to_bytes(4)
    header = box(b"ihdr", struct.pack(">IIHBBxx", *picture.size[::-1], len(roles), depth, 7)) + box(b"colr", space)
    if len(roles) > colours:
        entries = (struct.pack(">HHH", channel, *role) for channel, role in enumerate(roles))
        header += box(b"cdef", len(roles).to_bytes(2) + b"".join(entries))
    if metadata.dpi:
        (across, across_power), (down, down_power) = (_per_metre(value) for value in metadata.dpi)
        header += box(b"res ", box(b"resc", struct.pack(">4H2b", *down, *across, down_power, across_power)))
    return header


def _per_metre(dpi: float) -> tuple[tuple[int, int], int]:
    """A fraction and a power of ten. Over 254, whole numbers of dots an inch are exact."""
    power = max(math.ceil(math.log10(dpi / 65535)), -4)  # Pillow takes the stored power as unsigned
    return (max(round(dpi / 10.0**power), 1), 254), power + 4


def _records(metadata: Metadata) -> tuple[list[bytes], list[str]]:
    """The boxes of metadata, and notes of those that no longer hold."""
    moved, geotiff = metadata.scale != 1 or metadata.reframed, metadata.native.get("geotiff")
    copied = metadata.native.get("boxes", [])
    losses = ["its GML coordinates cannot be rescaled, and were left out"] * (moved and b"asoc" in dict(copied))
    if geotiff and moved:
        try:  # the box is a TIFF of one pixel
            tiny = formats.TIFF.codec().decode(io.BytesIO(geotiff), 1 << 10)
            placed = replace(tiny.metadata, scale=metadata.scale, reframed=metadata.reframed)
            geotiff, notes = formats.TIFF.codec().encode(replace(tiny, metadata=placed), None)
        except (ValueError, PnenError):
            geotiff, notes = None, ["its map coordinates are damaged, and were left out"]
        losses += notes
    named = {_GEOTIFF: geotiff, _EXIF: metadata.exif, _XMP: metadata.xmp}
    records = [box(b"uuid", name + body) for name, body in named.items() if body]
    return records + [box(kind, body) for kind, body in copied if not (moved and kind == b"asoc")], losses
