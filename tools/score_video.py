"""Score video denoisers on clean clips: `python tools/score_video.py denoise denoise-video --data clips`.

Each runs on the runtime, in FP32. PSNR is in RGB at 8 bits, a mean over frames and then clips. Flicker is the root mean
square of the error's change along the clean clip's motion, in grey levels.
"""

import subprocess
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path

import av
import click
import cv2
import numpy as np
import torch

import pnen_runtime
from pnen_runtime.pixels.conversion import to_float
from pnen_runtime.pixels.metrics import psnr
from pnen_training.data import footage, noise
from pnen_training.data.noise import Pixels
from pnen_training.models.flow import warp

FILTERS = {
    "hqdn3d": [f"hqdn3d={a}:{a}:{b}:{b}" for a in (1, 2, 4, 8) for b in (3, 6, 12)],
    "atadenoise": [
        "atadenoise=" + ":".join(f"{plane}a={a}:{plane}b={2 * a}" for plane in range(3)) + f":s={frames}"
        for a in (0.02, 0.04, 0.08)
        for frames in (5, 9)
    ],
    "fftdnoiz": [f"fftdnoiz=sigma={sigma}:prev={n}:next={n}" for sigma in (2, 4, 6, 9) for n in (0, 1)],
}
"""FFmpeg's. Each is scored at the best of these settings, which flatters it."""


def grain_then_h264(clip: Pixels, rng: np.random.Generator) -> Pixels:
    """Grey grain of σ 6 that was blurred by 0.8 pixels, then CRF 23."""
    grainy = np.stack([noise.grain(frame, 6, 0.8, rng) for frame in clip])
    return footage.stored(grainy, "libx264", {"crf": "23", "x264-params": "cpu-independent=1"})


DAMAGES: dict[str, Callable[..., Pixels]] = {
    "σ 25": partial(noise.gaussian, sigma=25),
    "σ 10": partial(noise.gaussian, sigma=10),
    "grain, H.264": grain_then_h264,
}


def in_8_bits(clip: Pixels) -> np.ndarray:
    return (clip.clip(0, 1) * 255).round().astype(np.uint8)


def mean_psnr(results: list[Pixels], clips: list[Pixels]) -> float:
    pairs = zip(results, clips, strict=True)
    return float(np.mean([np.mean(list(map(psnr, to_float(in_8_bits(y)), clean))) for y, clean in pairs]))


def flicker(result: Pixels, clean: Pixels) -> float:
    """The flow is OpenCV's, so that it owes nothing to the model's own."""
    grey, finder = list(in_8_bits(clean.mean(axis=3))), cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    flows = np.stack([finder.calc(now, before, None) for before, now in pairwise(grey)])  # type: ignore[call-overload]
    error, flow = (torch.from_numpy(x).permute(0, 3, 1, 2) for x in (result.clip(0, 1) - clean, flows))
    return 255 * float((error[1:] - warp(error[:-1], flow)).square().mean().sqrt())


def filtered(clip: Pixels, setting: str) -> Pixels:
    raw = ["-f", "rawvideo", "-pix_fmt", "rgb24"]
    command = ["ffmpeg", "-v", "error", *raw, "-s", f"{clip.shape[2]}x{clip.shape[1]}", "-i", "-"]
    command += ["-vf", f"format=yuv444p,{setting}", *raw, "-"]
    done = subprocess.run(command, input=in_8_bits(clip).tobytes(), stdout=subprocess.PIPE, check=True)
    return to_float(np.frombuffer(done.stdout, np.uint8).reshape(clip.shape))


@click.command(help=__doc__)
@click.argument("models", nargs=-1, required=True)
@click.option("--data", type=click.Path(exists=True, file_okay=False, path_type=Path), required=True)
@click.option("--ffmpeg", is_flag=True, help="also score FFmpeg's filters on the coded clips")
def main(models: tuple[str, ...], data: Path, ffmpeg: bool) -> None:
    engines, clips = {name: pnen_runtime.load(name, precision="fp32") for name in models}, []
    for path in sorted(data.iterdir()):
        with av.open(path) as container:
            clips.append(to_float(np.stack([f.to_ndarray(format="rgb24") for f in container.decode(video=0)])))
    print("| damage | method | PSNR | flicker |\n|---|---|---|---|")
    for damage, spoil in DAMAGES.items():
        inputs = [spoil(clip, rng=np.random.default_rng(index)) for index, clip in enumerate(clips)]
        results = {"none": inputs}
        for name, engine in engines.items():
            results[name] = [np.stack(list(map(engine.clip(), clip))) for clip in inputs]
        for settings in FILTERS.values() if ffmpeg and spoil is grain_then_h264 else ():
            tried = ((setting, [filtered(clip, setting) for clip in inputs]) for setting in settings)
            results.update([max(tried, key=lambda found: mean_psnr(found[1], clips))])
        for method, outputs in results.items():
            unsteady = np.mean(list(map(flicker, outputs, clips)))
            print(f"| {damage} | {method} | {mean_psnr(outputs, clips):.2f} | {unsteady:.2f} |", flush=True)


if __name__ == "__main__":
    main()
