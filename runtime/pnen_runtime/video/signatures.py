"""How the files of each kind of clip begin."""

import re

HEAD_BYTES = 1024
"""Enough for four packets of a transport stream, wherever in one the file starts."""

Y4M_SIGNATURE = b"YUV4MPEG2 "
_START_CODE = rb"\0{2,}\x01"
_SIGNATURES = {
    "mov": rb"....(ftyp(?!crx )|styp|moov|moof|mdat|wide|free|skip|pnot)",  # crx is Canon's camera raw
    "matroska": rb"\x1a\x45\xdf\xa3",
    "avi": rb"RIFF....AVI",
    "mpeg": _START_CODE + rb"\xba|RIFF....CDXA",
    "mpegts": rb".{0,187}?(G.{187}){3}G|.{0,191}?(G.{191}){3}G|.{0,203}?(G.{203}){3}G",
    "flv,live_flv": rb"FLV\x01",
    "asf": rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11",
    "wtv": rb"\xb7\xd8\x00\x20\x37\x49\xda\x11",
    "ogg": rb"OggS",
    "mxf": rb"\x06\x0e\x2b\x34\x02\x05\x01\x01",
    "gxf": rb"\0\0\0\0\x01\xbc",
    "dv": rb"\x1f\x07\0[\x3f\xbf]",
    "dhav": rb"DHAV|DAHUA",
    "rm": rb"\.RMF",
    "nut": rb"nut/multimedia",
    "ivf": rb"DKIF",
    "yuv4mpegpipe": Y4M_SIGNATURE,
    # The output of an encoder, in no container:
    "mpegvideo,m4v,vc1,h264,hevc,vvc": _START_CODE + rb"[\0\x06\x09\x0f\x20\x27\x40\x46\x47\x4e\x67\xb0\xb3]",
    "h263": rb"\0\0[\x80-\x83]",
    "obu": rb"\x12\0\x0a",
    "dnxhd": rb"\0\0(\x02\x80\x01|..\x03)\0",
}

DEMUXERS = ",".join(_SIGNATURES)
"""The only ones that FFmpeg may use. Others would follow a playlist to further files, or to the network."""


def starts_like_clip(head: bytes) -> bool:
    """Sound alone comes in the same containers."""
    return any(re.match(signature, head, re.DOTALL) for signature in _SIGNATURES.values())
