"""The U with memory, its flow, and the clips that it learns from."""

import signal

import numpy as np
import pytest
import torch
from tiny import lively, noise

from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.images import read_image
from pnen_runtime.pixels.conversion import to_float
from pnen_runtime.pixels.metrics import psnr
from pnen_training import load_checkpoint, save_checkpoint
from pnen_training.checkpoint import read_checkpoint
from pnen_training.cli.train import main
from pnen_training.data import footage
from pnen_training.data.clips import FRAMES, GROUPS, Clips, frame_at
from pnen_training.data.scenes import scene
from pnen_training.evaluation.predictors import run_clip, run_model
from pnen_training.models.flow import Flow, box_mean, warp
from pnen_training.models.memory import with_memory

PICTURE = to_float(read_image(PHOTO).pixels)


@pytest.fixture(scope="module")
def model():
    model = with_memory(lively("unet-pnb")).eval()
    for layer in model.memory_layers:
        torch.nn.init.normal_(layer.weight, std=0.02)
    return model


@pytest.mark.parametrize(("right", "down"), [(0, 0), (3, -2), (-9, 6)])
def test_the_flow_finds_a_shift_under_noise(right, down):
    image = torch.from_numpy(PICTURE).permute(2, 0, 1)[None]
    previous, frame = image[..., 100:292, 100:292], image[..., 100 + down : 292 + down, 100 + right : 292 + right]
    flow = Flow()(frame + torch.randn(frame.shape, generator=torch.manual_seed(0)) * 0.04, previous)
    assert flow.flatten(2).median(2).values[0].tolist() == pytest.approx([right, down], abs=0.1)
    assert (warp(previous, flow) - frame)[..., 16:-16, 16:-16].abs().mean() < 2 / 255


@pytest.mark.parametrize("side", [3, 7, 15])
def test_a_box_is_a_mean_with_repeated_borders(side):
    x = torch.rand(1, 2, 5, 20)
    padded = torch.nn.functional.pad(x, (side // 2,) * 4, "replicate")
    torch.testing.assert_close(box_mean(x, side), torch.nn.functional.avg_pool2d(padded, side, 1))


def test_a_first_frame_is_a_still_and_a_later_one_is_not(model, tmp_path):
    save_checkpoint(model, tmp_path / "a.pt", "denoise-video")
    frame = noise(37, 50, 3)
    first, second = run_clip(load_checkpoint(tmp_path / "a.pt"), [frame, frame])
    assert psnr(first, run_model(model, frame)) > 120 and psnr(second, first) < 70


def test_plain_colour_stays_exact_through_a_clip(model):
    plain = np.full((20, 30, 3), (1, 0, 0.8), np.float32)
    assert np.abs(np.stack(list(run_clip(model, [plain] * 4))) - plain).max() * 255 < 0.01


@pytest.mark.parametrize("channels", [1, 3])
def test_damage_is_seeded_and_keeps_frames_in_step(channels):
    for seed in range(16):
        clean = scene([PICTURE[:70, :50, :channels]], 6, 34, np.random.default_rng(seed))
        first, again = (footage.unknown(clean, 10, np.random.default_rng(seed)) for _ in range(2))
        assert (first.shape, first.dtype) == ((6, 34, 34, channels), np.float32) and np.array_equal(first, again)
        assert psnr(first, clean) > 24


@pytest.mark.parametrize("codec", [None, "libx264", "mpeg2video"])
def test_a_codec_keeps_colours_and_the_order_of_frames(codec):
    clip = np.linspace((0.1, 0.9, 0.3), (0.8, 0.2, 0.6), 8, dtype=np.float32)[:, None, None] * np.ones((16, 16, 1), "f")
    assert np.abs(footage.stored(clip, codec, {"bf": "2"}) - clip).max() < 8 / 255


def test_each_place_runs_through_its_clips_and_a_batch_mixes_their_ages():
    frames = [frame_at(step, 0, 6) for step in range(0, GROUPS * (FRAMES + 1), GROUPS)]
    assert frames == [*((0, frame) for frame in range(FRAMES)), (1, 0)]
    assert len({frame_at(5, place, 6)[1] for place in range(6)}) == 6


def test_the_task_trains_from_a_plain_u_and_resumes_exactly(photos, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_checkpoint(lively("unet-pnb", units=(1, 0), blocks=None), "u.pt", "denoise-blind")
    flags = f"--task denoise-video --data {photos} --init u.pt --steps 60 --batch 2 --patch 33 --lr 3e-3 --fp32".split()
    assert main([*flags, "-o", "whole.pt"]) == 0
    starting = Clips.starting

    def interrupted(self, step, rank, first_step):
        if step == 10:
            signal.raise_signal(signal.SIGINT)
        return starting(self, step, rank, first_step)

    monkeypatch.setattr(Clips, "starting", interrupted)
    assert main([*flags, "-o", "a.pt"]) == 130 and main([*flags, "-o", "a.pt", "--resume"]) == 0
    whole, resumed = read_checkpoint("whole.pt"), read_checkpoint("a.pt")
    torch.testing.assert_close(resumed.resume["weights"], whole.resume["weights"], rtol=0, atol=0)
    assert whole.history["validation_psnr"] > whole.history["initial_psnr"] + 1 and whole.model.keep.weight.any()


def test_a_u_can_lose_its_block_and_units_as_it_gains_a_memory(photos, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_checkpoint(lively("unet-pnb"), "u.pt", "denoise-blind")
    flags = f"--task denoise-video --data {photos} --init u.pt --units 1 1 0 --block none --batch 1 --patch 32".split()
    assert main([*flags, "--steps", "1"]) == 0 and main([*flags, "--steps", "2", "--resume"]) == 0
    config = load_checkpoint("denoise-video.pt").config
    assert (config.block, config.units) == (None, (1, 1, 0))


@pytest.mark.parametrize(
    ("more", "message"), [("--arch pnen", "needs a unet-pnb"), ("--task l0 --init a.pt", "learns only from clips")]
)
def test_a_model_that_does_not_suit_the_task_is_refused(model, photos, tmp_path, monkeypatch, capsys, more, message):
    monkeypatch.chdir(tmp_path)
    save_checkpoint(model, "a.pt", "denoise-video")
    with pytest.raises(SystemExit, match="2"):
        main(f"--task denoise-video --data {photos} {more}".split())
    assert message in capsys.readouterr().err
