"""The file formats: how to recognise each, and what it can hold."""

import re
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from types import ModuleType

from ..errors import PnenError

HEAD_BYTES = 132
"""Enough of a file's start to tell its format."""


@dataclass(frozen=True, repr=False)
class Format:
    name: str
    extensions: tuple[str, ...]
    """The usual one first."""
    signature: bytes
    """A regular expression for the start of a file."""
    depth: int = 8
    """The widest samples that its encoder takes, in bits; 32 stands for floats."""
    alpha: bool = True
    grey: bool = True
    grey_alpha: bool = True
    exif_bytes: int = 2**31
    """The most that it holds, as for `xmp_bytes`."""
    xmp_bytes: int = 2**31
    cicp: bool = False
    """It can give its colour space as ITU-T H.273 code points."""
    max_side: int = 2**31 - 1
    finer: tuple[int | None, ...] = ()
    """If a quality setting applies, those to try where its default is too coarse. None is lossless."""
    linear: bool = False
    """Its floats are linear light."""
    colour: bool = True
    icc: bool = True
    dpi: tuple[float, float] = (0.001, 4e6)
    """The resolutions that it can state."""
    aspect: bool = False
    """It can say that pixels are not square without giving their size."""
    bands: bool = False
    """It holds channels that are neither colour nor alpha."""
    floats_only: bool = False
    animates: bool = False
    vague: bool = False
    """Other files may start like its own, so in a folder only its extension counts."""
    module: str = ""
    """In `codecs`, if not its name. Formats that share one understand each other's `Metadata.native`."""

    rare: bool = False
    """It is only read, and not in every kind. Its extension may have other uses."""

    def __repr__(self) -> str:
        return self.name

    @property
    def lossy(self) -> bool:
        return bool(self.finer)

    def codec(self) -> ModuleType:
        """The module in `codecs` that handles it. A library is loaded only once a file needs it."""
        return import_module(f".codecs.{self.module or self.name.lower()}", __package__)

    def is_kin(self, other: "Format | None") -> bool:
        return other is not None and (self.module or self.name) == (other.module or other.name)

    def check_size(self, width: int, height: int) -> None:
        if max(width, height) > self.max_side:
            raise PnenError(f"{self.name} holds {self.max_side} pixels a side, not {width}×{height}; use PNG or TIFF")


_Bare = partial(Format, icc=False, dpi=(0, 0), exif_bytes=0, xmp_bytes=0)
"""A format that holds nothing but pixels."""

PNG = Format(
    "PNG",
    (".png", ".apng"),
    rb"\x89PNG",
    depth=16,
    cicp=True,
    max_side=1_000_000,  # libpng's limit
    dpi=(0.0254, 5e7),
    aspect=True,
    animates=True,
)
JPEG = Format(
    "JPEG",
    (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"),
    rb"\xff\xd8\xff",
    alpha=False,
    exif_bytes=65_527,
    xmp_bytes=65_504,
    max_side=65_500,
    finer=(98, 100),
    dpi=(1, 65_535),
    aspect=True,
)
TIFF = Format("TIFF", (".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]", depth=32, dpi=(1e-9, 4e9), aspect=True, bands=True)
WEBP = Format(
    "WebP",
    (".webp",),
    rb"RIFF....WEBP",
    grey=False,
    grey_alpha=False,
    max_side=16_383,
    finer=(100, None),
    animates=True,
)
BMP = Format(
    "BMP", (".bmp",), rb"BM.{12}[\x0c-\x7c]\0\0\0", grey_alpha=False, exif_bytes=0, xmp_bytes=0, dpi=(0.0254, 5e7)
)
AVIF = Format("AVIF", (".avif",), rb"....ftyp(....)*?avi[fs]", grey_alpha=False, max_side=32_768, finer=(95, 100))
HEIC = Format(
    "HEIC",
    (".heic", ".heif", ".hif"),
    rb"....ftyp(he[iv][cxms]|m[is]f1)",
    depth=16,
    cicp=True,
    max_side=32_768,
    finer=(90, 100),
)
JXL = Format(
    "JPEG XL", (".jxl",), rb"\xff\x0a|\0\0\0\x0cJXL ", depth=32, cicp=True, finer=(99, None), icc=False, module="jpegxl"
)
JP2 = Format(
    "JPEG 2000", (".jp2", ".jpx", ".jpf"), rb"\0\0\0\x0cjP  ", 16, finer=(None,), bands=True, module="jpeg2000"
)
J2K = _Bare("J2K", (".j2k", ".j2c", ".jpc"), rb"\xff\x4f\xff\x51", 16, finer=(None,), module="jpeg2000")
TGA = _Bare(
    "TGA", (".tga",), rb".(\0[\x02\x03\n\v]|\x01[\x01\t]).{13}[\x01\x08\x0f\x10\x18\x20]", max_side=65_535, vague=True
)
PPM = _Bare("PPM", (".ppm",), rb"P[36]\s+(#|\d+\s)", 16, alpha=False, grey=False, module="pnm")
PGM = replace(PPM, name="PGM", extensions=(".pgm",), signature=rb"P[25]\s+(#|\d+\s)", grey=True, colour=False)
PBM = replace(PGM, name="PBM", extensions=(".pbm",), signature=rb"P[14]\s+(#|\d+\s)")
PNM = replace(PPM, name="PNM", extensions=(".pnm",), signature=rb"(?!)", grey=True)  # a PGM or a PPM, as need be
PAM = _Bare("PAM", (".pam",), rb"P7\r?\n", 16, module="pnm")
PFM = _Bare("PFM", (".pfm",), rb"P[Ff]\s+\d+\s", 32, alpha=False, floats_only=True, linear=True, module="pnm")
GIF = _Bare("GIF", (".gif",), rb"GIF8[79]a", grey=False, grey_alpha=False, max_side=65_535, icc=True, animates=True)

_Rare = partial(Format, module="rare", rare=True)
JXR = _Rare("JPEG XR", (".jxr", ".wdp", ".hdp"), rb"II\xbc[\0\x01]", depth=32, linear=True, module="jpegxr")
_ONLY_READ = (
    _Rare("JPEG-LS", (".jls",), rb"\xff\xd8(\xff\xe8\0\x20.{30}\xff\xe8\0\x08.{6})?\xff\xf7"),
    JXR,
    _Rare("Radiance", (".hdr", ".rgbe"), rb"#\?(RADIANCE|RGBE)", depth=32, linear=True),
    _Rare("FITS", (".fits", ".fit", ".fts"), rb"SIMPLE  = +T", depth=32),
    _Rare("DDS", (".dds",), rb"DDS \x7c\0\0\0"),
    _Rare("PSD", (".psd",), rb"8BPS\0\x01"),
    _Rare("QOI", (".qoi",), rb"qoif"),
    _Rare("ICNS", (".icns",), rb"icns\0"),
    _Rare("BLP", (".blp",), rb"BLP[12]", vague=True),
    _Rare("FTEX", (".ftc", ".ftu"), rb"FTEX", vague=True),
    _Rare("SUN", (".ras", ".sun"), rb"\x59\xa6\x6a\x95"),
    _Rare("SGI", (".sgi", ".rgb", ".rgba", ".bw"), rb"\x01\xda[\0\x01][\x01\x02]\0[\x01-\x03]"),
    _Rare("DCX", (".dcx",), rb"\xb1\x68\xde\x3a"),
    _Rare("PIXAR", (".pxr",), rb"\x80\xe8\0\0", vague=True),
    _Rare("MSP", (".msp",), rb"DanM|LinS", vague=True),
    _Rare("GBR", (".gbr",), rb".{20}GIMP", vague=True),
    _Rare("XPM", (".xpm",), rb"/\* XPM \*/", vague=True),
    _Rare("XBM", (".xbm",), rb"\s*#define \S*_width", vague=True),
    _Rare("ICO", (".ico",), rb"\0\0\x01\0[^\0]\0", vague=True),
    _Rare("CUR", (".cur",), rb"\0\0\x02\0[^\0]\0", vague=True),
    _Rare("PCX", (".pcx",), rb"\x0a[\0\x02-\x05]\x01[\x01\x02\x04\x08]", vague=True),
    _Rare("DIB", (".dib",), rb"[\x28\x6c\x7c]\0\0\0.{8}\x01\0", vague=True),
)

WRITABLE = (PNG, JPEG, TIFF, WEBP, BMP, AVIF, HEIC, JXL, JP2, J2K, PPM, PGM, PNM, PAM, PFM, TGA)
USUAL = (PNG, JPEG, TIFF, WEBP, BMP, AVIF, HEIC, GIF)
"""Where one of these shares its name with a file in another format, such as its editor's, it keeps that name."""
ONLY_ANIMATIONS = "GIF is written only for animations, since a result has too many colours for it; use PNG"
READABLE = (*_ONLY_READ, GIF, PBM, *WRITABLE)
"""A signature comes before those that cover it too: JPEG-LS before JPEG, AVIF before HEIC, and TGA last."""


def by_content(head: bytes) -> Format | None:
    found = _signatures().match(head)
    return READABLE[int(str(found.lastgroup)[1:])] if found else None


@cache
def _signatures() -> re.Pattern[bytes]:
    return re.compile(b"|".join(b"(?P<_%d>%s)" % (n, known.signature) for n, known in enumerate(READABLE)), re.DOTALL)


def by_extension(extension: str) -> Format | None:
    """The format that ".JPG" or "jpeg" stands for."""
    dotted = "." + extension.lower().removeprefix(".")
    return next((known for known in READABLE if dotted in known.extensions), None)


def head_of(path: Path) -> bytes:
    """Empty if the file cannot be read."""
    try:
        if not path.is_file():  # looking into a pipe would use up its start
            return b""
        with path.open("rb") as file:
            return file.read(HEAD_BYTES)
    except OSError:
        return b""


def of_file(path: Path) -> Format | None:
    """The format of a file's content; None also if it cannot be read."""
    return by_content(head_of(path))


def for_writing(extension: str, animation: bool = False) -> Format:
    if (found := by_extension(extension)) is None or not (found in WRITABLE or (animation and found.animates)):
        choices = ", ".join(known.extensions[0][1:] for known in WRITABLE)
        raise PnenError(f"{extension!r} is not a format that can be written ({choices}; gif for animations)")
    return found


def for_result(own: Format | None, animation: bool = False) -> Format:
    """What the result of a file in the format `own` is written as, unless the user says otherwise."""
    if own is None or own in WRITABLE or (animation and own.animates):
        return own or PNG
    return PGM if own is PBM else TIFF if own.depth == 32 else PNG
