"""The shipped models, as a user meets them."""

import subprocess
import sys
from functools import partial

import numpy as np
import onnxruntime
import pytest
from PIL import Image
from tiny import planes

import pnen_runtime
from pnen_calibration.samples import photo
from pnen_export.cli.export import main as export
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.exports.shipped import FOLDER, shipped_names
from pnen_runtime.images import write_image
from pnen_runtime.pixels.conversion import LUMA, to_float
from pnen_runtime.pixels.metrics import psnr
from pnen_runtime.pixels.resize import bicubic
from pnen_training.checkpoint import read_checkpoint
from pnen_training.data import jpeg
from pnen_training.data.noise import blur, camera, gaussian, grain
from pnen_training.data.shrinking import resized
from pnen_training.data.tasks import Task
from pnen_training.evaluation.predictors import run_batch, run_model
from pnen_training.evaluation.scoring import evaluate, mean_score

PHOTO = photo(Task("l0"), 3)


@pytest.fixture(scope="module")
def l0():
    with pnen_runtime.load("l0", precision="fp32") as engine:
        yield engine


@pytest.mark.parametrize("name", shipped_names())
def test_the_export_is_whole_and_matches_its_checkpoint(name):
    checkpoint = read_checkpoint(name)
    assert all(file.verified(FOLDER / name) for file in read_manifest(FOLDER / name / f"{name}.json").files())
    image = photo(checkpoint.task, checkpoint.model.config.channels)[180:250, 300:390]
    expected = run_model(checkpoint.model, image)
    assert psnr(pnen_runtime.load(name, precision="fp32", strict=True)(image), expected) >= 80
    assert psnr(pnen_runtime.load(name, strict=True)(image), expected) >= 50  # BF16 on some CPUs


SCORES = {
    "dejpeg": 31.12,
    "denoise": 32.80,
    "denoise-video": 32.48,
    "denoise30": 30.89,
    "denoise50": 28.47,
    "enlarge2": 33.76,
    "enlarge4": 28.48,
    "l0": 36.46,
    "l0-pnen": 35.22,
    "l0-tiny": 35.57,
    "sd": 35.57,
    "sd-pnen": 35.94,
    "sr2": 34.27,
    "sr3": 31.12,
    "sr4": 28.96,
    "wmf": 37.21,
}
"""PSNR on a part of the sample photo. New weights change their row."""
KNOWN_DAMAGE = {"denoise": Task("denoise", {"sigma": 25}), "jpeg": Task("jpeg", {"quality": 20})}


@pytest.mark.parametrize("name", shipped_names())
def test_each_model_keeps_its_score(name):
    checkpoint = read_checkpoint(name)
    task = KNOWN_DAMAGE.get(checkpoint.task.kind.scored_as, checkpoint.task)
    source, target = task.pair(photo(Task("pairs"), checkpoint.model.config.channels)[100:292, 200:452])
    result = pnen_runtime.load(name, precision="fp32")(task.add_noise(source, np.random.default_rng(0)))
    assert psnr(result, to_float(target)) == pytest.approx(SCORES[name], abs=0.05)


def test_the_models_stay_under_40_mb():
    assert sum(path.stat().st_size for path in FOLDER.glob("*/*")) < 40e6


@pytest.mark.parametrize("size", [(1, 1), (7, 131), (65, 49), (400, 500)])
def test_stock_onnxruntime_runs_l0_within_80_db(size):
    batch, session = (
        planes(PHOTO[: size[0], : size[1]]),
        onnxruntime.InferenceSession(FOLDER / "l0" / "l0.onnx", providers=["CPUExecutionProvider"]),
    )
    assert psnr(session.run(None, {"input": batch})[0], run_batch(read_checkpoint("l0").model, batch)) >= 80


def test_l0_imitates_its_filter_on_unseen_photos(data, l0):
    scores = evaluate({"l0": l0}, Task("l0"), data / "bsd100", channels=3, limit=5)
    assert mean_score(scores["l0"]).psnr > mean_score(scores["input"]).psnr + 4


@pytest.mark.parametrize("name", sorted({*shipped_names()} - {"l0-pnen", "sd-pnen", "denoise30", "denoise50"}))
def test_every_u_gives_a_plain_image_back(name):
    engine = pnen_runtime.load(name, precision="fp32")
    for colour in np.array([(0, 0, 0), (1, 1, 1), (0.8, 0.15, 0.4)], np.float32):
        assert np.abs(engine(np.full((70, 90, 3), colour)) - colour).max() * 255 < 0.05, colour


@pytest.mark.parametrize("shift", [128, 40])  # the second is off the grid of the windows
def test_the_windows_do_not_show_when_a_photo_moves(l0, shift):
    scene = np.pad(PHOTO[:300, 100:400], ((256, 128), (256, 128), (0, 0)), "symmetric")
    still, moved = (l0(scene[at:, at:])[256 - at : -128, 256 - at : -128] for at in (0, shift))
    assert np.percentile(np.abs(still - moved).max(axis=2), 99) * 255 <= 1


@pytest.mark.parametrize("name", ["l0", "l0-tiny", "wmf", "sd", "sd-pnen", "denoise", "denoise-video", "denoise30"])
def test_more_strength_is_smoother(name):
    image, engine = photo(Task("denoise", {"sigma": 3}), 3)[200:328, 300:492], pnen_runtime.load(name)
    roughness = [np.abs(np.diff(engine(image, strength=strength), axis=1)).mean() for strength in (0.25, 1, 4)]
    assert roughness[0] > roughness[1] > roughness[2]


@pytest.mark.parametrize("spoil", [partial(camera, sigma=4), partial(camera, sigma=12), partial(gaussian, sigma=25)])
@pytest.mark.parametrize(("top", "left"), [(0, 0), (150, 250), (300, 480)])
def test_denoise_takes_off_more_at_each_higher_strength(spoil, top, left):
    noisy = spoil(PHOTO[top : top + 96, left : left + 96], rng=np.random.default_rng(top))
    engine = pnen_runtime.load("denoise")
    results = np.array([engine(noisy, strength=strength) for strength in (0.5, 1, 1.5, 2, 4)])
    assert (np.diff(np.abs(results - noisy).mean(axis=(1, 2, 3))) > 0).all()
    assert (np.diff(np.abs(np.diff(results, axis=2)).mean(axis=(1, 2, 3))) < 0).all()


def test_denoise_at_strength_4_removes_grain_and_blotches_that_1_leaves():
    clean, rng = PHOTO[150:278, 250:378], np.random.default_rng(0)
    grey, blotches = (blur(rng.standard_normal((128, 128, n), np.float32), width) for n, width in ((1, 2), (3, 5)))
    noisy = gaussian(clean + (grey / grey.std() + blotches / blotches.std()) * np.float32(4 / 255), 3, rng)
    engine = pnen_runtime.load("denoise")
    assert psnr(engine(noisy, strength=4), clean) > psnr(engine(noisy), clean) + 1


def test_tiles_of_two_passes_match_the_whole_image():
    noisy = camera(np.hstack([PHOTO[:128], PHOTO[200:328]]), 12, np.random.default_rng(0))
    whole, tiled = (pnen_runtime.load("denoise", precision="fp32", memory=memory) for memory in (None, 1))
    counts = []
    result = tiled(noisy, lambda _, total: counts.append(total), strength=4)
    assert counts[0] > 1 and psnr(result, whole(noisy, strength=4)) >= 55


@pytest.mark.parametrize(("sigma", "least"), [(0, 38), (5, 36), (25, 29), (50, 26)])
@pytest.mark.parametrize("channels", [1, 3])
def test_denoise_needs_no_setting(sigma, least, channels):
    clean = photo(Task("l0"), channels)[100:292, 200:456]
    assert psnr(pnen_runtime.load("denoise")(gaussian(clean, sigma, np.random.default_rng(0))), clean) >= least


def test_denoise_takes_off_coarse_grey_grain():
    clean = PHOTO[150:278, 250:378]
    grainy = grain(clean, 10, 1, np.random.default_rng(0))
    assert psnr(pnen_runtime.load("denoise")(grainy), clean) > psnr(grainy, clean) + 3


def test_denoise_removes_hot_pixels():
    clean, rng = PHOTO[150:278, 250:378], np.random.default_rng(0)
    hot = rng.random((128, 128, 1)) < 0.002
    result = pnen_runtime.load("denoise")(np.where(hot, np.float32(1), gaussian(clean, 3, rng)))
    assert (hot * np.abs(result - clean)).sum() < 0.2 * (hot * (1 - clean)).sum()


def test_dejpeg_improves_a_webp():
    clean = resized(PHOTO, 200, 300, Image.Resampling.BOX)
    saved = jpeg.as_webp(clean, 50)
    assert psnr(pnen_runtime.load("dejpeg")(saved) @ LUMA, clean @ LUMA) > psnr(saved @ LUMA, clean @ LUMA) + 0.4


def test_denoise_video_beats_denoise_on_a_pan_and_leaves_no_ghost_after_a_cut():
    """At a size that needs padding, where errors could build up."""
    clean = [PHOTO[100 + t :, 200 + 2 * t :][:96, :96] for t in range(12)] + [PHOTO[280:376, 450:546]]
    noisy = gaussian(np.array(clean), 25, np.random.default_rng(0))
    still, clip = pnen_runtime.load("denoise"), pnen_runtime.load("denoise-video").clip()
    gains = [psnr(clip(frame), right) - psnr(still(frame), right) for frame, right in zip(noisy, clean, strict=True)]
    assert min(gains[4:-1]) > 1 and min(gains[1:]) > -0.5
    assert gains[0] > -0.7  # a still, on which its smaller body has no memory to draw on


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_enlarging_beats_bicubic(scale):
    small, large = Task("sr", {"scale": scale}).pair(PHOTO[100:292, 200:452])
    assert psnr(pnen_runtime.load(f"sr{scale}")(small), large) > psnr(bicubic(small, *large.shape[:2]), large) + 1.5


@pytest.mark.parametrize(("quality", "corner"), [(10, (0, 0)), (40, (0, 0)), (20, (3, 5))])
def test_dejpeg_needs_no_setting(quality, corner):
    clean = PHOTO[100:292, 200:456]
    saved = jpeg.saved(clean, quality, top=corner[0], left=corner[1])
    assert psnr(pnen_runtime.load("dejpeg")(saved), clean) > psnr(saved, clean) + 1


def test_dejpeg_leaves_a_clean_picture_alone():
    clean = resized(PHOTO, 200, 300, Image.Resampling.BOX)  # the photo is itself a JPEG
    assert psnr(pnen_runtime.load("dejpeg")(clean) @ LUMA, clean @ LUMA) >= 42


@pytest.mark.parametrize("scale", [2, 4])
def test_enlarging_a_jpeg_beats_lanczos(scale):
    large = PHOTO[100:292, 200:456]
    small = jpeg.saved(resized(large, 192 // scale, 256 // scale, Image.Resampling.BOX), 75)
    lanczos = resized(small, 192, 256, Image.Resampling.LANCZOS)
    assert psnr(pnen_runtime.load(f"enlarge{scale}")(small), large) > psnr(lanczos, large) + 0.7


@pytest.mark.parametrize("scale", [2, 4])
def test_enlarging_sharpens_a_blurred_jpeg(scale):
    large = PHOTO[100:292, 200:456]
    small = jpeg.saved(resized(blur(large, scale), 192 // scale, 256 // scale, Image.Resampling.BOX), 75)
    lanczos = resized(small, 192, 256, Image.Resampling.LANCZOS)
    assert psnr(pnen_runtime.load(f"enlarge{scale}")(small), large) > psnr(lanczos, large) + 1.5


def in_tiles(image, least):
    counts = []
    result = pnen_runtime.load("l0", precision="fp32", memory=1)(image, progress=lambda _, total: counts.append(total))
    assert counts[0] >= least
    return result


def test_tiles_match_the_whole_image(l0):
    image = np.pad(PHOTO, ((0, 400), (0, 200), (0, 0)), "symmetric")
    assert psnr(in_tiles(image, 4), l0(image)) >= 50


def test_no_window_or_tile_border_shows_in_a_flat_area_beside_texture():
    image = np.full((200, 800, 3), 0.5, np.float32)
    image[:70] = np.tile(PHOTO[330:, :400], (1, 2, 1))
    flat = in_tiles(image, 2)[80:] * 255
    assert max(np.abs(np.diff(flat, axis=axis)).max() for axis in (0, 1)) <= 1


def test_l0_reaches_40_db_with_most_of_its_work_in_int8(tmp_path, capsys):
    assert export(["--ckpt", "l0", "--int8", "-o", str(tmp_path)]) == 0
    assert int(capsys.readouterr().err.split("% of their work")[0].split()[-1]) > 50
    engine = pnen_runtime.load(tmp_path / "l0.int8.onnx", backend="cpu")
    assert psnr(engine(PHOTO[:200, :300]), run_model(read_checkpoint("l0").model, PHOTO[:200, :300])) >= 40


def peak_mib(code):
    """The peak memory that a new process reports wherever `code` calls `report()`."""
    report = "report = lambda: print(int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1024)"
    done = subprocess.run([sys.executable, "-c", f"{report}\n{code}"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return [float(line) for line in done.stdout.splitlines() if line[0].isdigit()]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_photo_runs_without_torch_in_under_1_gib(tmp_path):
    write_image(tmp_path / "photo.jpg", (PHOTO[:, :500] * 255).astype(np.uint8))
    blocked = "import sys; sys.modules.update(torch=None, onnx=None); from pnen_runtime.cli.infer import main"
    (peak,) = peak_mib(f"{blocked}; assert main([{str(tmp_path / 'photo.jpg')!r}, '--backend', 'cpu']) == 0; report()")
    assert peak < 1024 and (tmp_path / "photo_l0.jpg").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(("name", "width"), [("l0", 1000), ("denoise30", 480)])  # the second is grey
def test_a_colour_picture_that_just_fits_fills_most_of_the_budget_and_no_more(name, width):
    before, after = peak_mib(f"""
import numpy as np, pnen_runtime
engine = pnen_runtime.load("{name}", backend="cpu", threads=1, memory=48)
for size in (8, 8), (384, {width}):
    engine(np.zeros((*size, 3), np.uint8), lambda _, tiles: 1 / (tiles == 1))
    report()
""")
    assert 24 < after - before < 48


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_stays_flat_over_1000_images_of_mixed_sizes(exported):
    early, late = peak_mib(f"""
import numpy as np, pnen_runtime
engine, rng = pnen_runtime.load({str(exported / "tiny.json")!r}, backend="cpu", threads=1), np.random.default_rng(0)
for index in range(1, 1001):
    engine(np.zeros((*rng.integers(1, 100, 2), 3), np.uint8))
    if index in (200, 1000):
        report()
""")
    assert late < early + 8
