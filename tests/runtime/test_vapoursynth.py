"""In the real VapourSynth, which `make test-newest` installs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stand_ins import engine_of

from pnen_runtime import Frame, load
from pnen_runtime.exports.spec import ModelSpec

vs = pytest.importorskip("vapoursynth")

from pnen_runtime.vapoursynth import process  # noqa: E402


def noisy(format, length=3, **props):
    blank = vs.core.std.BlankClip(width=22, height=16, format=format, length=length)

    def painted(n, f):
        frame, bits = f.copy(), f.format.bits_per_sample
        white = 1 if f.format.sample_type == vs.FLOAT else (1 << bits) - 1
        for index, plane in enumerate(planes_of(frame)):
            centre = 0 if white == 1 and index and f.format.color_family == vs.YUV else 0.5
            plane[...] = (centre + np.random.default_rng([n, index]).uniform(-0.1, 0.1, plane.shape)) * white
        return frame

    return blank.std.ModifyFrame(blank, painted).std.SetFrameProps(Mine="kept", **props)


def planes_of(frame):
    return [np.asarray(frame[index]) for index in range(len(frame))]


@pytest.mark.parametrize(
    ("format", "name"),
    [
        ("YUV420P8", "yuv420p"),
        ("YUV422P10", "yuv422p10"),
        ("YUV444PS", "yuv444pf32"),
        ("RGB24", "rgbp"),
        ("RGB30", "rgbp10"),
        ("RGBS", "rgbpf32"),
        ("RGBH", "rgbpf32"),
        ("GRAY16", "gray16"),
    ],
)
@pytest.mark.parametrize("model", ["l0-tiny", "enlarge2"])
def test_frames_in_any_order_are_the_engines_with_their_properties(format, name, model):
    source, engine = noisy(getattr(vs, format), _Matrix=9 if "YUV" in format else 0), load(model)
    node = process(source, model, strength=0.5)
    assert (node.format.id, node.width, node.fps, len(node)) == (source.format.id, 22 * engine.scale, source.fps, 3)
    for n in (2, 0, 1):
        given, made = source.get_frame(n), node.get_frame(n)
        planes = [plane.astype(np.float32) if format == "RGBH" else plane for plane in planes_of(given)]
        expected = engine(Frame(planes, name, "bt2020" if "YUV" in format else "bt601"), strength=0.5)
        for found, wanted in zip(planes_of(made), expected.planes, strict=True):
            assert_array_equal(found, wanted.astype(found.dtype))
        assert dict(made.props) == dict(given.props) and made.props["Mine"] == "kept"


@pytest.mark.parametrize("levels", ["limited", "full"])
@pytest.mark.parametrize("matrix", ["709", "170m"])
def test_the_network_sees_what_vapoursynth_itself_makes_of_the_colours(tmp_path, levels, matrix):
    seen, rgb = [], noisy(vs.RGBS)
    engine = engine_of(lambda x: seen.append(x[0].copy()) or x, ModelSpec("l0", 3, 1, "none", 1, 4), tmp_path)
    process(rgb.resize.Point(format=vs.YUV444P16, matrix_s=matrix, range_s=levels), engine).get_frame(0)
    assert_allclose(seen[-1], planes_of(rgb.get_frame(0)), atol=1e-4)


def test_fields_are_filtered_apart():
    source = noisy(vs.YUV420P8, _FieldBased=2)
    apart = process(source.std.SeparateFields(), "l0-tiny").get_frame(1)
    assert_array_equal(planes_of(process(source, "l0-tiny").get_frame(0))[0][1::2], planes_of(apart)[0])


def test_interlaced_frames_are_not_enlarged_into_combs():
    with pytest.raises(vs.Error, match="deinterlace first"):
        process(noisy(vs.YUV420P8, _FieldBased=2), "enlarge2").get_frame(0)


@pytest.fixture
def counter(tmp_path):
    """It gives an eighth for each frame that it remembers."""
    spec = ModelSpec("denoise", 1, 1, "none", 1, 4, memory_frames=2)
    return engine_of(lambda x: np.concatenate([x[:, 1:2] + x[:, 3:] / 8, np.ones_like(x[:, 2:])], 1), spec, tmp_path)


def test_a_model_remembers_while_frames_come_in_order(counter):
    node = process(noisy(vs.GRAYS, 40), counter)
    assert [planes_of(node.get_frame(n))[0][0, 0] * 8 for n in (0, 1, 2, 5, 6, 30, 31)] == [0, 1, 2, 0, 1, 0, 1]


@pytest.mark.parametrize("threads", [1, 2, 8])
def test_it_remembers_though_threads_finish_the_source_out_of_order(counter, monkeypatch, threads):
    monkeypatch.setattr(vs.core, "num_threads", threads)
    slow, quick = (vs.core.std.BlankClip(width=side, height=side, format=vs.GRAYS, length=20) for side in (900, 32))
    source = vs.core.std.Interleave([slow.resize.Lanczos(16, 16), quick.resize.Lanczos(16, 16)])
    assert [planes_of(frame)[0][0, 0] * 8 for frame in process(source, counter).frames()] == list(range(40))


@pytest.mark.parametrize(
    ("format", "options", "words"), [("YUV411P8", {}, "not YUV411P8"), ("RGB24", {"strength": 9}, "from 0.25 to 4")]
)
def test_what_cannot_work_is_refused_before_any_frame(format, options, words):
    with pytest.raises(ValueError, match=words):
        process(vs.core.std.BlankClip(format=getattr(vs, format)), "l0-tiny", **options)
