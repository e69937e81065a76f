"""Pages of a TIFF, with the layout and the tags that their samples came with."""

import io
import math
from typing import Any, BinaryIO

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import EXTRASAMPLE

from ...picture import Frames, Metadata, Picture
from ...tones.levels import no_data_of
from ...tones.samples import as_stored, premultiplied, top_of
from .. import Encoded
from . import descriptions, exif_tags, geo, tags

_CLASSIC_BYTES = 3_500_000_000
"""Larger files may not fit within 32-bit offsets."""


def encode(picture: Picture, quality: int | None) -> Encoded:
    writer = Writer(buffer := io.BytesIO(), None, quality)
    losses = writer.add(picture)
    writer.finish()
    return buffer.getvalue(), losses


class Writer:
    def __init__(self, file: BinaryIO, frames: Frames | None, quality: int | None) -> None:
        self._file, self._count = file, frames.count if frames else 1
        self._tiff: Any = None
        self._big = False
        self._blocks: list[bytes | None] = []

    def add(self, picture: Picture) -> list[str]:
        metadata, native, losses = picture.metadata, picture.metadata.native, list[str]()
        samples, roles = _samples(picture)
        planar = native.get("planar") and samples.ndim == 3
        samples = np.moveaxis(samples, 2, 0) if planar else samples
        if self._tiff is None:
            self._big = samples.nbytes * self._count > _CLASSIC_BYTES
            self._tiff = tifffile.TiffWriter(
                tifffile.FileHandle(self._file, name="image"), bigtiff=self._big, byteorder="<", ome=False, shaped=False
            )
        grey = "miniswhite" if metadata.inverted else "minisblack"
        self._tiff.write(
            samples,
            photometric=grey if picture.channels < 3 else "rgb",
            planarconfig=None if samples.ndim == 2 else "separate" if planar else "contig",
            extrasamples=roles or None,
            compression="zlib",
            compressionargs={"level": 3},
            predictor=samples.dtype.kind != "f" and samples.itemsize < 8,  # fewer programs read the one for floats
            iccprofile=metadata.icc,
            description=_description(metadata, samples, losses),
            subfiletype=native.get("subfiletype") or None,
            extratags=_extra_tags(picture, losses),
            metadata=None,
            software=False,
            **_resolution(metadata),
        )
        block = metadata.exif
        if block and (self._big or not exif_tags.can_embed(block)):
            block, losses = None, [*losses, "the EXIF data could not be put into this TIFF, and was left out"]
        self._blocks.append(block)
        return losses

    def finish(self) -> None:
        self._tiff.close()
        if any(self._blocks):
            exif_tags.embed(self._file, self._blocks)


def _samples(picture: Picture) -> tuple[NDArray[Any], list[int]]:
    """The numbers to store, and what each channel after the colours is."""
    metadata, samples, colours = picture.metadata, picture.pixels, picture.colours.shape[2]
    bands = 0 if picture.bands is None else picture.bands.shape[2]
    roles, alpha = list(metadata.native.get("roles", ())), metadata.native.get("alpha")
    if len(roles) != picture.channels - colours + bands or (alpha is None) != (picture.alpha is None):
        roles, alpha = [EXTRASAMPLE.UNASSALPHA] * (picture.channels - colours) + [EXTRASAMPLE.UNSPECIFIED] * bands, 0
    if picture.alpha is not None and roles[alpha or 0] == EXTRASAMPLE.ASSOCALPHA:
        samples = premultiplied(samples)
    if metadata.inverted and colours == 1:
        samples = samples.copy()
        Picture(samples).colours[...] = top_of(samples.dtype) - Picture(samples).colours
    if picture.bands is not None:
        samples, before = np.atleast_3d(samples), alpha or 0
        parts = [
            samples[..., :colours],
            picture.bands[..., :before],
            samples[..., colours:],
            picture.bands[..., before:],
        ]
        samples = np.dstack(parts)
    if samples.dtype.kind == "f":
        samples = as_stored(samples, metadata.stored or "float32", metadata.no_data)
    return samples, roles


def _resolution(metadata: Metadata) -> dict[str, Any]:
    """The file's own numbers and unit, unless the resolution has been set since."""
    if known := metadata.native.get("resolution"):
        values, unit, dpi = known
        expected = dpi and (dpi[0] * metadata.scale, dpi[1] * metadata.scale)
        if expected == metadata.dpi or (expected and metadata.dpi and all(map(math.isclose, expected, metadata.dpi))):
            scale = metadata.scale if unit != 1 or values != (1, 1) or metadata.native["calibrated"] else 1
            return {"resolution": (values[0] * scale, values[1] * scale), "resolutionunit": unit}
    if metadata.dpi or metadata.aspect:
        return {"resolution": metadata.dpi or metadata.aspect, "resolutionunit": "inch" if metadata.dpi else "none"}
    return {}


def _description(metadata: Metadata, samples: NDArray[Any], losses: list[str]) -> bytes | None:
    native = metadata.native
    if not (description := native.get("description")):
        return None
    kind = descriptions.kind(description)
    if kind != "ImageJ" and (metadata.reframed or native["transposed"] or native.get("type") is None):
        losses += ["its OME metadata no longer fits the pixels, and was left out"] * (kind == "OME")
        return None
    description, notes = descriptions.updated(description, native["shape"], samples.shape, metadata.scale)
    losses += notes
    return description


def _extra_tags(picture: Picture, losses: list[str]) -> list[Any]:
    metadata = picture.metadata
    copied: tags.Tags = dict(metadata.native.get("tags", {}))
    if metadata.native.get("type") is None or metadata.native["type"] != picture.pixels.dtype:
        copied = {code: tag for code, tag in copied.items() if code not in tags.OF_SAMPLES}
    if copied.keys() & geo.TAGS and (metadata.scale != 1 or metadata.reframed):
        try:
            if metadata.reframed:
                raise ValueError
            changed = geo.rescaled({code: values for code, (_, values) in copied.items()}, metadata.scale)
            copied |= {code: (copied[code][0], values) for code, values in changed.items()}
        except (ValueError, IndexError, TypeError):
            copied = {code: tag for code, tag in copied.items() if code not in geo.TAGS}
            losses.append("its map coordinates no longer fit the pixels, and were left out")
    raw = {code: (kind, values.tobytes()) for code, (kind, values) in copied.items()}
    if geo.GDAL_METADATA in raw:
        raw[geo.GDAL_METADATA] = (2, geo.without_statistics(raw[geo.GDAL_METADATA][1]))
    if metadata.no_data is not None:
        value = no_data_of(picture) if metadata.peak else metadata.no_data
        raw[tags.NO_DATA] = (2, str(value).removesuffix(".0").encode())
    if metadata.xmp:
        raw[tags.XMP] = (1, metadata.xmp)
    extra = [(code, kind, len(data), data, False) for code, (kind, data) in raw.items()]
    return extra + _imagej_tags(metadata, losses)


def _imagej_tags(metadata: Metadata, losses: list[str]) -> list[Any]:
    """Its notes, the labels of its slices, the colours of its channels, and its selections."""
    records = metadata.native.get("imagej")
    if not isinstance(records, dict):
        return []
    if (metadata.scale != 1 or metadata.reframed) and records.keys() & {"ROI", "Overlays"}:
        records = {key: value for key, value in records.items() if key not in ("ROI", "Overlays")}
        losses.append("its regions of interest cannot be rescaled, and were left out")
    return list(tifffile.imagej_metadata_tag(records, "<"))
