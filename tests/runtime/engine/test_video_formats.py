"""Frames of YUV, grey and planar RGB, against the formulas of ITU-T H.273 in NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from stand_ins import engine_of
from tiny import noise

from pnen_runtime import Frame
from pnen_runtime.exports.spec import ModelSpec

SHARES = {"bt709": (0.2126, 0.0722), "bt601": (0.299, 0.114), "bt2020": (0.2627, 0.0593)}
FORMATS = [
    "yuv420p",
    "nv12",
    "p010",
    "p016",
    "yuv420p10",
    "yuv422p",
    "yuv422p12le",
    "yuv444p",
    "yuv444p16",
    "yuv420pf32",
]
SPEC = ModelSpec("l0", 3, 1, "none", 1, 6)
frames = st.tuples(
    st.sampled_from(FORMATS),
    st.sampled_from(list(SHARES)),
    st.booleans(),
    st.sampled_from(["left", "centre", "top-left"]),
)


def ramp(y, x):
    """Colours that interpolation gets exactly right, at any position."""
    return np.dstack(np.broadcast_arrays(0.2 + x / 160, 0.8 - y / 120, 0.3 + (x + y) / 250))


def bits_of(name):
    return (
        32
        if "f32" in name
        else 8
        if name in ("nv12", "yuv420p", "yuv422p", "yuv444p")
        else int(name.removesuffix("le")[-2:])
    )


def encoded(colours, height, width, name, matrix, full, siting):
    """`colours(y, x)` sampled where that format has its samples."""
    across, down = (1, 1) if "444" in name else (2, 1) if "422" in name else (2, 2)
    (red, blue), bits = SHARES[matrix], bits_of(name)
    luma = np.array([red, 1 - red - blue, blue])
    rows, cols = np.arange(0, height, down)[:, None], np.arange(0, width, across)[None]
    rgb = colours(rows + (down - 1) / 2 * (siting != "top-left"), cols + (across - 1) / 2 * (siting == "centre"))
    planes = [
        colours(*np.ogrid[:height, :width]) @ luma,
        *((rgb[..., c] - rgb @ luma) / (2 - 2 * luma[c]) for c in (2, 0)),
    ]
    if bits < 32:
        level, white = 1 << bits - 8, (1 << bits) - 1
        coding = [(white, 0), *[(white, 128)] * 2] if full else [(219 * level, 16), *[(224 * level, 128)] * 2]
        planes = [np.rint(plane * swing + zero * level) for plane, (swing, zero) in zip(planes, coding, strict=True)]
    planes = [plane.astype({8: "u1", 32: "f4"}.get(bits, "u2")) for plane in planes]
    if not name.startswith("yuv"):
        planes = [plane << -bits % 8 for plane in (planes[0], np.dstack(planes[1:]))]
    return Frame(planes, name, matrix, "full" if full or bits == 32 else "limited", siting)


def assert_alike(found, expected, levels=1):
    bits = bits_of(expected.format)
    step = 1e-4 if bits == 32 else (levels + (bits == 16)) << (16 - bits if expected.format[0] == "p" else 0)
    for ours, theirs in zip(found.planes, expected.planes, strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        assert_allclose(ours[3:-3, 3:-3].astype(float), theirs[3:-3, 3:-3], atol=step)


@settings(max_examples=60)
@given(frames, st.integers(14, 41), st.integers(14, 41))
def test_the_network_sees_the_true_colours_and_they_come_back(tmp_path_factory, kind, height, width):
    seen = []
    engine = engine_of(
        lambda x: seen.append(x[0].transpose(1, 2, 0).copy()) or 1 - x, SPEC, tmp_path_factory.mktemp("m")
    )
    result = engine(encoded(ramp, height, width, *kind))
    assert_allclose(
        seen[0][2:-2, 2:-2], ramp(*np.ogrid[:height, :width])[2:-2, 2:-2], atol=2.5 / 2 ** min(bits_of(kind[0]), 16)
    )
    assert_alike(result, encoded(lambda y, x: 1 - ramp(y, x), height, width, *kind))


@given(frames, st.integers(1, 3), st.sampled_from([6, 7]))
def test_tiles_and_enlargement_leave_the_chroma_in_its_place(tmp_path_factory, kind, scale, context):
    spec = replace(SPEC, scale=scale, context=context)
    engine = engine_of(lambda x: x.repeat(scale, 2).repeat(scale, 3), spec, tmp_path_factory.mktemp("m"), 1 << 30)
    expected = encoded(
        lambda y, x: ramp((y + 0.5) / scale - 0.5, (x + 0.5) / scale - 0.5), 37 * scale, 45 * scale, *kind
    )
    result, bits = engine(encoded(ramp, 37, 45, *kind), strength=0), bits_of(kind[0])
    if bits < 32:  # at a tile's edge the chroma repeats itself, and fades
        assert_alike(result, expected, levels=1 + (1 << bits) // 1024)


@given(frames, st.integers(1, 5), st.integers(1, 1100))
def test_a_plain_colour_of_any_size_is_kept_exactly(tmp_path_factory, kind, height, width):
    frame = encoded(lambda y, x: ramp(0 * y, 0 * x), height, width, *kind)
    for options in ({}, {"wrap": width < 99}):
        result = engine_of(np.copy, SPEC, tmp_path_factory.mktemp("m"))(frame, **options)
        for ours, theirs in zip(result.planes, frame.planes, strict=True):
            assert_allclose(ours, theirs, atol=1e-6)


@given(frames, st.integers(1, 9), st.integers(1, 300))
def test_chroma_that_the_network_leaves_alone_is_not_blurred(tmp_path_factory, kind, rows, cols):
    frame = encoded(lambda y, x: noise(y.size, x.size, 3), 2 * rows, 2 * cols, *kind)
    result = engine_of(np.copy, SPEC, tmp_path_factory.mktemp("m"))(frame)
    for ours, theirs in zip(result.planes, frame.planes, strict=True):
        assert_allclose(ours, theirs, atol=1e-6)


def test_a_result_reaches_planes_that_lie_in_any_way(engine):
    frame = encoded(ramp, 12, 14, "nv12", "bt709", False, "left")
    luma, vu = (np.zeros_like(plane) for plane in frame.planes)
    engine(frame, out=Frame([luma, vu[..., ::-1]], "nv12"))
    assert_array_equal(vu[..., ::-1], engine(frame).planes[1])
    with pytest.raises(ValueError, match="can be written"):
        engine(frame, out=Frame.from_buffer(frame.tobytes(), 14, 12, "nv12"))


@pytest.mark.parametrize("in_place", [False, True])
def test_with_luma_the_chroma_is_not_touched(tmp_path, in_place):
    content = (noise(12 * 14 * 3 // 2) * 255).astype(np.uint8)
    frame, before = (Frame.from_buffer(content.copy(), 14, 12, "nv12", range="full") for _ in range(2))
    result = engine_of(lambda x: 1 - x, replace(SPEC, channels=1), tmp_path)(
        frame, luma=True, out=frame if in_place else None
    )
    assert_array_equal(result.planes[0], 255 - before.planes[0])
    assert_array_equal(result.planes[1], before.planes[1])


def test_a_plane_of_ten_bits_is_seen_at_its_own_depth(engine):
    plane = (noise(12, 14) * 1023).astype(np.uint16)
    expected = (engine(plane / 1023).clip(0, 1) * 1023).round()
    assert_allclose(engine(plane, bits=10), expected, atol=1)
    assert_array_equal(engine(Frame([plane], "gray10")).planes[0], engine(plane, bits=10))


def test_planar_rgb_is_the_interleaved_picture(engine):
    image = (noise(3, 12, 14) * 255).astype(np.uint8)
    assert_array_equal(engine(Frame(image, "rgbp")).planes, engine(image, axes="chw"))


@pytest.mark.parametrize(
    ("name", "size"), [("i420", 43), ("nv12", 43), ("p010", 86), ("yuv422p10", 110), ("yuv444p", 75)]
)
def test_a_frame_goes_from_and_to_raw_video(name, size):
    content = bytes(range(size))
    assert Frame.from_buffer(content, 5, 5, name).tobytes() == content
    with pytest.raises(ValueError, match=f"has {len(content)} bytes, got {len(content) + 2}"):
        Frame.from_buffer(content + b"..", 5, 5, name)


def planes(dtype, *shapes, value=0):
    return [np.full(shape, value, dtype) for shape in shapes]


@pytest.mark.parametrize(
    ("given", "name", "options", "words"),
    [
        (planes("u1", (4, 6), (2, 3), (2, 2)), "yuv420p", {}, r"plane 2 of yuv420p must be uint8 of shape \(2, 3\)"),
        (planes("u1", (4, 6), (2, 3), (2, 3)), "yuv422p", {}, r"plane 1 .* \(4, 3\)"),
        (planes("u1", (4, 6), (2, 3)), "yuv420p", {}, "has 3 planes"),
        (planes("u2", (4, 6), (2, 3), (2, 3)), "yuv420p", {}, "must be uint8"),
        (planes("u2", (4, 6), (2, 3), (2, 3), value=1024), "yuv420p10", {}, "10 bits, up to 1023, got 1024"),
        (planes("u2", (4, 6), (2, 6), value=512), "p010", {}, "at the top of each sample"),
        (planes("u2", (4, 6), (2, 3), (2, 3), value=512), "yuv420p16", {}, "16 bits, and no sample exceeds 512"),
        (planes("u2", (4, 6), (2, 3), (2, 3), value=255), "yuv420p10", {}, "10 bits, and no sample exceeds 255"),
        (planes("f4", (4, 6), (2, 3), (2, 3), value=np.nan), "yuv420pf32", {}, "finite"),
        (planes("f4", (4, 6)), "grayf32", {"range": "limited"}, "range must be full"),
        (planes("u1", (4, 6)), "yuyv422", {}, "the format must be"),
        (planes("u1", (4, 6)), "gray", {"matrix": "709"}, "matrix must be one of"),
    ],
)
def test_a_wrong_shape_depth_or_name_is_named(engine, given, name, options, words):
    with pytest.raises(ValueError, match=words):
        engine(Frame(given, name, **options))
