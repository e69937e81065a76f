"""Animations and files of several pages, from input to output."""

import io
import weakref
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from file_models import models_of
from numpy.testing import assert_allclose, assert_array_equal
from picture_files import SCENE, smoother, tripler
from PIL import Image, ImageSequence

from pnen_runtime import PnenError
from pnen_runtime.batch.calling import JobModel
from pnen_runtime.batch.jobs import Job, Settings
from pnen_runtime.batch.one_file import process_in_memory
from pnen_runtime.batch.pipeline import run_jobs
from pnen_runtime.images import formats
from pnen_runtime.images.reading import open_image

FRAMES = [(np.roll(SCENE[:24, :32], 5 * index, 1) * 5).round().astype(np.uint8) * 51 for index in range(4)]
DURATIONS = [40, 100, 250, 70]


def negative(frame):
    return np.dstack([~frame[..., :3], frame[..., 3:]])


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(source, output, model=np.invert, compare=False, scale=1, **settings):
        job = Job(Path(source), output and Path(output), formats.by_extension(Path(output or source).suffix), compare)
        (outcome,) = run_jobs([job], models_of(model, scale), Settings(**settings))
        return outcome

    return run


def animate(name, frames=FRAMES, **options):
    first, *others = map(Image.fromarray, frames)
    first.save(name, save_all=True, append_images=others, **{"duration": DURATIONS, "lossless": True} | options)
    return name


def shown(name, mode="RGB"):
    """Each frame's pixels and milliseconds, as Pillow plays them."""
    with Image.open(name) as image:
        frames = [
            (np.asarray(frame.convert(mode)), frame.info.get("duration")) for frame in ImageSequence.Iterator(image)
        ]
    return tuple(map(list, zip(*frames, strict=True)))


@pytest.mark.parametrize("source", ["gif", "webp", "png"])
@pytest.mark.parametrize("target", ["gif", "webp", "png"])
@pytest.mark.parametrize("plays", [0, 1, 3])
def test_frames_timing_and_loops_survive(run, source, target, plays):
    def loop(format):
        return {0: 0, 1: None, 3: 2}[plays] if format == "gif" else plays  # a GIF counts only the repeats

    outcome = run(
        animate(f"a.{source}", loop=loop(source)), f"b.{target}", lambda frame: tripler(negative(frame)), scale=3
    )
    assert (outcome.error, outcome.notices, outcome.frames, outcome.size) == (None, (), 4, (96, 72))
    pixels, durations = shown(f"b.{target}")
    assert_array_equal(pixels, [tripler(~frame) for frame in FRAMES])
    with Image.open(f"b.{target}") as image:
        assert (durations, image.info.get("loop")) == (DURATIONS, loop(target))


@pytest.mark.parametrize("format", ["gif", "webp", "png"])
def test_a_moving_sprite_leaves_no_trail_and_equal_frames_stay_apart(run, format):
    frames = np.zeros((4, 24, 32, 4), np.uint8)
    for index, frame in enumerate(frames):
        frame[4:12, 6 * index :][:, :8] = 200, 30, 90, 255
    run(animate(f"a.{format}", frames, disposal=2 if format == "gif" else 1), f"b.{format}", np.copy)
    result = np.array(shown(f"b.{format}", "RGBA")[0])
    assert_array_equal(result * (result[..., 3:] > 0), frames)
    run(f"a.{format}", f"c.{format}", np.zeros_like)
    assert shown(f"c.{format}")[1] == DURATIONS


def test_a_gif_may_turn_transparent_after_its_first_frame(run):
    frames = np.full((4, 24, 32, 4), 255, np.uint8)
    for index, frame in enumerate(frames):
        frame[:, : 6 * index] = 0
    run(animate("a.gif", frames, disposal=2, optimize=False), "b.png", np.copy)
    assert_array_equal(np.array(shown("b.png", "RGBA")[0])[..., 3], frames[..., 3])


def test_a_gif_of_changes_alone_is_laid_together(run):
    frames = np.array([FRAMES[0]] * 4)
    for index in range(1, 4):
        frames[index:, 5 * index, 3:30:index] = 255, 0, 255
    run(animate("a.gif", frames, optimize=True, interlace=True, comment=b"dawn"), "b.gif", np.copy)
    assert_array_equal(shown("b.gif")[0], frames)
    assert b"dawn" in Path("b.gif").read_bytes()


def test_a_png_keeps_its_depth_its_odd_timing_and_its_still_picture(run):
    deep = np.array(FRAMES) * np.uint16(251)
    Path("deep.png").write_bytes(imagecodecs.apng_encode(deep))
    run("deep.png", "b.png")
    assert_array_equal(imagecodecs.apng_decode(Path("b.png").read_bytes()), ~deep)
    run(animate("a.png", default_image=True, duration=33), "b.png")
    with Image.open("b.png") as image:
        assert (image.default_image, image.n_frames) == (True, 4)
    assert "still picture" in run("a.png", "b.gif").notices[0]
    assert shown("b.gif")[1] == [30, 40, 30]


def test_a_png_frame_is_laid_over_the_last(run):
    frames = np.array([[[[255, 0, 0, 255]]], [[[0, 0, 255, 51]]]], np.uint8)
    run(animate("a.png", frames, blend=1, duration=10), "b.png", np.copy)
    assert shown("b.png", "RGBA")[0][1].tolist() == [[[204, 0, 51, 255]]]


def test_an_animation_keeps_its_metadata_and_a_lossy_one_stays_lossy(run):
    tags = Image.Exif()
    tags[271] = "Pinhole"
    run(animate("a.webp", lossless=False, exif=tags, xmp=b"<d/>"), "b.webp")
    with Image.open("b.webp") as image:
        assert (image.getexif()[271], image.info["xmp"]) == ("Pinhole", b"<d/>")
    assert b"VP8L" not in Path("b.webp").read_bytes()


def test_pages_keep_their_own_size_type_and_metadata(run):
    pages = [FRAMES[0], FRAMES[1][:9, :7, 0] * np.uint16(257), FRAMES[2][..., 0]]
    with tifffile.TiffWriter("a.tif") as writer:
        for number, page in enumerate(pages):
            tags = [(285, "s", 0, f"name {number}"), (297, "H", 2, (number, 3))]
            text = f"page {number}" if number != 1 else None
            options = {"description": text, "software": False, "metadata": None, "subfiletype": 2}
            writer.write(page, resolution=(100 + number, 50), extratags=tags, **options)
    assert run("a.tif", "b.tif", tripler).notices == ()
    with tifffile.TiffFile("b.tif") as result:
        assert [page.description for page in result.pages] == ["page 0", "", "page 2"]
        for number, page in enumerate(result.pages):
            assert_array_equal(page.asarray(), tripler(pages[number]), strict=True)
            assert (page.resolution, page.subfiletype) == ((300 + 3 * number, 150), 2)
            assert (page.tags[285].value, page.tags[297].value) == (f"name {number}", (number, 3))


@pytest.mark.parametrize("options", [{"imagej": True}, {"imagej": True, "truncate": True}, {"ome": True}, {}], ids=str)
def test_a_stack_keeps_its_axes_and_has_one_range(run, options):
    gains = np.array([4095, 900, 200, 0, 3000, 4095]).reshape(3, 2, 1, 1)
    stack = (gains * SCENE[..., 1]).round().astype(np.uint16)
    tifffile.imwrite("a.tif", stack, metadata={"axes": "ZCYX"}, photometric="minisblack", **options)
    (notice,) = run("a.tif", "b.tif", lambda page: tripler(smoother(page))).notices
    with tifffile.TiffFile("b.tif") as result:
        assert (result.series[0].axes, result.series[0].shape) == ("ZCYX", (3, 2, 192, 216))
        expected = [[smoother(page / np.float32(4095)) for page in pair] for pair in stack]
        assert_allclose(result.asarray()[..., ::3, ::3] / 4095, np.clip(expected, 0, 1), atol=3e-4)
    assert "0 to 4095" in notice


@pytest.mark.parametrize("format", ["gif", "webp", "png", "tif"])
def test_the_limit_is_that_of_one_frame_and_frames_do_not_pile_up(run, format):
    seen = []

    def watching(frame):
        assert sum(earlier() is not None for earlier in seen) <= 2
        seen.extend([weakref.ref(frame), weakref.ref(result := ~frame)])
        return result

    source = animate(f"a.{format}", FRAMES * 3, duration=40)
    assert run(source, f"b.{format}", watching, max_pixels=24 * 32).frames == 12
    assert "--max-pixels" in run(source, f"c.{format}", max_pixels=24 * 32 - 1).error


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("format", ["gif", "webp", "png", "tif"])
def test_a_cut_animation_is_named_and_leaves_no_file(run, format):
    source = Path(animate(f"a.{format}"))
    source.write_bytes(source.read_bytes()[:-60])
    assert run(source, f"b.{format}").error.startswith(f"{source}: damaged")
    assert list(Path().iterdir()) == [source]


def test_a_format_for_one_picture_is_refused_and_tiff_says_that_timing_is_lost(run):
    assert "cannot hold its 4 frames" in run(animate("a.gif"), "b.jpg").error
    assert "no timing" in run("a.gif", "b.tif").notices[0]
    assert "cannot hold its 4 pages" in run("b.tif", "c.png").error


def test_an_animation_can_be_compared_and_go_to_standard_output(run, capsysbinary):
    run(animate("a.png"), "b.png", compare=True)
    assert_array_equal(shown("b_compare.png")[0], [np.hstack([frame, ~frame]) for frame in FRAMES])
    run("a.png", None)
    assert_array_equal(shown(io.BytesIO(capsysbinary.readouterr().out))[0], np.invert(FRAMES))
    run(animate("a.tif"), None)
    assert_array_equal(shown(io.BytesIO(capsysbinary.readouterr().out))[0], np.invert(FRAMES))


def test_a_file_in_memory_is_the_one_that_is_written(run):
    Image.fromarray(FRAMES[0]).save("a.jpg")
    for name in (animate("a.gif"), "a.jpg"):
        outcome, model = run(name, f"out/{name}", width=20), JobModel(models_of(np.invert), {})
        result = process_in_memory(open_image(name), model, Settings(width=20))
        assert result.data == Path("out", name).read_bytes()
        assert (result.notices, result.size, result.frames) == (outcome.notices, outcome.size, outcome.frames)
    with pytest.raises(PnenError, match="cannot hold its 4 frames"):
        process_in_memory(open_image("a.gif"), model, Settings(), formats.JPEG)
