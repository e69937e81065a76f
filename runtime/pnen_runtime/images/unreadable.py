"""Pictures that no codec here reads, so that each can be named with the reason."""

import re

from . import formats

CAMERA_RAW = frozenset(
    {".3fr", ".arw", ".cr2", ".dcr", ".dng", ".erf", ".fff", ".gpr", ".iiq", ".kdc", ".mef", ".mos", ".nef", ".nrw"}
    | {".pef", ".sr2", ".srf", ".srw", ".cr3", ".crw", ".mrw", ".orf", ".raf", ".raw", ".rw2", ".rwl", ".x3f"}
)
"""Most start like a TIFF, but the picture that a TIFF reader finds in them is a preview."""

_DICOM = rb"(?s).{128}DICM"
_KINDS = {  # the extensions of each, and the start of its content
    "OpenEXR": (".exr", rb"\x76\x2f\x31\x01"),
    "DPX or Cineon": (".dpx .cin", rb"SDPX|XPDS|\x80\x2a\x5f\xd7"),
    "a vector drawing": (".svg .svgz .eps .ai .wmf .emf .cdr", None),
    "PDF": (".pdf", None),
    "an editor's own file": (".xcf .psb .kra .ora .pdn .afphoto .clip .aseprite", rb"gimp xcf|8BPS\0\x02"),
    "a medical or scientific image": (".dcm .dicom .nii .nrrd .mha .czi .nd2 .lif .mrc .dm3 .dm4 .xisf", _DICOM),
    "a map raster": (".ecw .sid .ntf .nitf .bil .bsq .bip", None),
    "a GPU texture": (".ktx .ktx2 .astc .basis .pvr .vtf", rb"\xabKTX "),
    "a rare kind of picture": (".bpg .flif .jxs .jng .mng .djvu .pcd .pict .wbmp .iff .lbm .xwd .fli .flc .im", None),
}


def reason(head: bytes, extension: str) -> str | None:
    """Why a file with this start and extension is not read, if it seems to be a picture at all."""
    if extension.lower() in CAMERA_RAW:
        return "it is a camera raw file; develop it to TIFF or JPEG first"
    for kind, (extensions, signature) in _KINDS.items():
        if extension.lower() in extensions.split() or (signature and re.match(signature, head)):
            return f"it is {kind}, which cannot be read; convert it to TIFF or PNG first"
    if (named_as := formats.by_extension(extension)) and named_as.rare:
        return f"its content is not {named_as.name}, nor an image in another known format"
    return None
