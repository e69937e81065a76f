"""A JPEG XL's colour profile, from the libjxl that imagecodecs has loaded. imagecodecs itself does not give it."""

import ctypes
from importlib import import_module

from ....errors import PnenError

_COLOUR_ENCODING, _OF_THE_PIXELS = 0x100, 1  # JxlDecoderStatus, JxlColorProfileTarget


def profile_of(stream: bytes, most_bytes: int) -> bytes:
    """That of the pixels as they are decoded."""
    library = ctypes.CDLL(import_module("imagecodecs._jpegxl").__file__)
    if not hasattr(library, "JxlDecoderGetColorAsICCProfile"):  # it is linked statically, as on Windows
        raise PnenError("its colour profile cannot be read on this system; convert it to PNG with djxl first")
    library.JxlDecoderCreate.restype = ctypes.c_void_p
    decoder, size = ctypes.c_void_p(library.JxlDecoderCreate(None)), ctypes.c_size_t()
    if not decoder:
        raise MemoryError
    try:
        library.JxlDecoderSubscribeEvents(decoder, _COLOUR_ENCODING)
        library.JxlDecoderSetInput(decoder, stream, ctypes.c_size_t(len(stream)))
        if library.JxlDecoderProcessInput(decoder) == _COLOUR_ENCODING:
            library.JxlDecoderGetICCProfileSize(decoder, _OF_THE_PIXELS, ctypes.byref(size))
        if not 0 < size.value <= most_bytes:
            raise ValueError("its colour profile is damaged or too large")
        profile = ctypes.create_string_buffer(size.value)
        library.JxlDecoderGetColorAsICCProfile(decoder, _OF_THE_PIXELS, profile, size)
        return profile.raw
    finally:
        library.JxlDecoderDestroy(decoder)
