"""Which pages of a TIFF are pictures, and their pixels."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, BinaryIO

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from ....errors import PnenError
from ...colour import from_cmyk, grey_if_neutral
from ...limits import check_bands, check_header, check_packing
from ...picture import Frames, Metadata, Picture
from ...records import overlaps
from ...records.exif import ORIENTATION
from ...tones.samples import as_float32, as_stored, top_of, unpremultiplied, widened
from . import segments, tags

_DNG_VERSION = 50706
_COLOURS = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.CIELAB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}


def decode(file: BinaryIO, max_pixels: int) -> Picture | Frames:
    overlaps.check_tiff(file)
    file.seek(0)
    with tifffile.TiffFile(file, name="image") as tiff:
        pages = _pages(tiff, max_pixels)
        planes = _planes(tiff, pages)
        if (count := len(pages) * planes) == 1:
            return next(_pictures(tiff, pages, file))
        pixels = planes * sum(map(_cost, pages))

    def read(again: BinaryIO) -> Iterator[Picture]:
        with tifffile.TiffFile(again, name="image") as tiff:
            yield from _pictures(tiff, _pages(tiff, max_pixels), again)

    return Frames(count, read, pixels=pixels)


def _cost(page: Any) -> int:
    """In pixels. Each band of a page that has many may go through the model."""
    return page.imagewidth * page.imagelength * (page.samplesperpixel if page.samplesperpixel > 4 else 1)


def _pages(tiff: tifffile.TiffFile, max_pixels: int) -> list[Any]:
    """The pages that are pictures. Reduced copies of them and masks are not."""
    if not tiff.pages:
        raise ValueError("the file is truncated")
    pages: list[Any] = [page.aspage() for page in tiff.pages]
    first = pages[0]
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    if any(tiff.filehandle.read(tiff.tiff.offsetsize)):  # tifffile passes over a page that it cannot reach
        raise ValueError("a further page is missing or unreadable")
    tiff.filehandle.seek(8)
    if tiff.filehandle.read(3) == b"CR\2" or _DNG_VERSION in first.tags or (first.is_reduced and first.subifds):
        raise PnenError("it is a camera raw file; develop it to TIFF or JPEG first")
    pages = [page for page in pages if not page.is_reduced and not page.is_mask] or pages
    for page in pages:
        check_header(page.imagewidth, page.imagelength, max_pixels, page.imagedepth, "slices in one page")
        check_bands(page.imagewidth, page.imagelength, page.samplesperpixel, max_pixels)
        if page.samplesperpixel > 4:
            check_packing(_cost(page), tiff.filehandle.size, max_pixels, f"{page.samplesperpixel} bands")
        if page.photometric not in _COLOURS or page.samplesperpixel < _COLOURS[page.photometric]:
            raise PnenError(f"its {page.samplesperpixel} channels are not grey, RGB or CMYK")
        if page.dtype is None or page.dtype.kind not in "buif":
            raise PnenError(f"its samples are {page.dtype}; expected integers or floats")
        segments.check_layout(page, tiff.filehandle.size)
    return pages


def _planes(tiff: tifffile.TiffFile, pages: list[Any]) -> int:
    """ImageJ's large files, MetaMorph's and some of tifffile's have one directory for many pictures in a row."""
    page = pages[0]
    if len(pages) > 1 or not (page.is_imagej or page.is_stk or (page.is_shaped and "truncated" in page.description)):
        return 1
    count = (tiff.imagej_metadata or {}).get("images", 1) if page.is_imagej else tiff.series[0].size // page.size
    if count > 1 and not (page.is_final and page.dataoffsets[0] + count * page.nbytes <= tiff.filehandle.size):
        raise ValueError("a further page is missing or unreadable")
    return max(count, 1)


def _pictures(tiff: tifffile.TiffFile, pages: list[Any], file: BinaryIO) -> Iterator[Picture]:
    planes, shared = _planes(tiff, pages), tags.of_file(tiff, pages)
    in_pillow = cache(partial(_open_in_pillow, file))  # a new one would have to find its way through all the pages
    for page in pages:
        segments.check_data(page)
        metadata = tags.of_page(tiff, page, file, shared)
        is_luma_chroma = page.photometric == PHOTOMETRIC.YCBCR and page.compression != COMPRESSION.JPEG
        if is_luma_chroma or page.photometric == PHOTOMETRIC.CIELAB:
            yield _through_pillow(in_pillow(), page, metadata)
            continue
        yield _picture(page, page.asarray(), metadata)
        for plane in range(1, planes):
            tiff.filehandle.seek(page.dataoffsets[0] + plane * page.nbytes)
            samples = tiff.filehandle.read_array(tiff.byteorder + page.dtype.char, page.size)
            yield _picture(page, samples, replace(metadata, native=metadata.native | tags.NOT_FIRST))


def _picture(page: Any, stored: NDArray[Any], metadata: Metadata) -> Picture:
    planes, _, height, width, count = page.shaped
    samples = np.moveaxis(stored.reshape(planes, height, width, count), 0, 2).reshape(height, width, -1)
    colours = _COLOURS[page.photometric]
    roles = _roles(page, samples.shape[2] - colours)
    alpha = next((index for index, role in enumerate(roles) if role != EXTRASAMPLE.UNSPECIFIED), None)
    if page.photometric == PHOTOMETRIC.PALETTE:
        return _from_palette(page, samples, alpha, metadata)
    if samples.dtype.kind in "bu" and samples.itemsize <= 2:
        bits = page.bitspersample if isinstance(page.bitspersample, int) else 8 * samples.itemsize
        samples = widened(samples, 2**bits - 1)
        metadata = replace(metadata, peak=2**bits - 1 if 8 < bits < 16 else None)
        kept = bits == 8 * samples.itemsize
    else:
        samples, metadata, kept = as_float32(samples), replace(metadata, stored=stored.dtype.name), True
        if stored.dtype.kind != "f" and stored.itemsize > 2 and _rounds(stored, metadata.no_data):
            metadata = replace(metadata, losses=(*metadata.losses, "its samples were rounded to seven digits"))
    others = [colours + index for index in range(len(roles)) if index != alpha]
    pixels = samples[..., [*range(colours), *([] if alpha is None else [colours + alpha])]] if others else samples
    if inverted := page.photometric == PHOTOMETRIC.MINISWHITE:
        pixels[..., 0] = top_of(pixels.dtype) - pixels[..., 0]
    if alpha is not None and roles[alpha] == EXTRASAMPLE.ASSOCALPHA:
        pixels = unpremultiplied(pixels)
    if page.photometric == PHOTOMETRIC.SEPARATED:
        return from_cmyk(Picture(pixels, tags.recoloured(metadata), samples[..., others] if others else None))
    layout = {"roles": roles, "alpha": alpha, "planar": planes > 1, "type": samples.dtype if kept else None}
    metadata = replace(
        metadata,
        inverted=inverted,
        spectral=colours == 1 and len(others) > 1,
        native=metadata.native | layout,
        range=None if metadata.range == (0, 255) and samples.dtype == np.uint8 else metadata.range,
    )
    return Picture(
        pixels[..., 0] if pixels.shape[2] == 1 else pixels, metadata, samples[..., others] if others else None
    )


def _roles(page: Any, count: int) -> tuple[int, ...]:
    """What each channel after the colours is. One that the file forgot to declare is alpha."""
    if count == 1 and not page.extrasamples:
        return (EXTRASAMPLE.UNASSALPHA,)
    declared = [role if role in (1, 2) else 0 for role in page.extrasamples]
    return tuple([*declared, *[0] * count][:count])


def _rounds(stored: NDArray[Any], no_data: float | None) -> bool:
    return not np.array_equal(as_stored(as_float32(stored), stored.dtype.name, no_data), stored)


def _from_palette(page: Any, samples: NDArray[Any], alpha: int | None, metadata: Metadata) -> Picture:
    # Entries have 16 bits, but some programs fill only the lower 8.
    palette = (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
    parts = [palette[samples[..., 0].astype(np.uint16)]]
    if alpha is not None:
        parts.append(samples[..., 1 + alpha].astype(np.uint8))
    elif metadata.no_data is not None:  # it names an entry, and there will be no entries
        parts.append((samples[..., 0] != metadata.no_data) * np.uint8(255))
    return grey_if_neutral(Picture(np.dstack(parts), tags.recoloured(metadata)))


def _open_in_pillow(file: BinaryIO) -> Any:
    from PIL import TiffImagePlugin

    file.seek(0)
    return TiffImagePlugin.TiffImageFile(file)


def _through_pillow(image: Any, page: Any, metadata: Metadata) -> Picture:
    """For the colour spaces that tifffile leaves unconverted."""
    image.seek(page.index)
    if image.mode == "LAB":
        metadata = replace(metadata, icc=None, losses=(*metadata.losses, "Lab was converted to sRGB"))
    image.getexif().pop(ORIENTATION, None)  # or Pillow would turn the picture too
    picture = Picture(np.asarray(image.convert("RGB")), tags.recoloured(metadata))
    return picture.noting("its channels after the third were left out") if page.samplesperpixel > 3 else picture
