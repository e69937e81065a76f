"""What happens to a T×H×W×C clip in [0, 1]: noise or grain, then 4:2:0 and a video codec."""

from fractions import Fraction

import av
import cv2
import numpy as np
from numpy.typing import NDArray

from . import noise
from .noise import Pixels, log_uniform

CAMERA_SHARE, GRAIN_SHARE = 0.08, 0.36
"""The rest has white Gaussian noise."""
MPEG2_SHARE, UNCODED_SHARE = 0.15, 0.1
"""Of the clips in 4:2:0. The rest are H.264."""
_TO_YUV = np.array([[65.481, 128.553, 24.966, 16], [-37.797, -74.203, 112, 128], [112, -93.786, -18.214, 128]])
"""BT.601, limited range"""
_TO_RGB = np.linalg.inv(np.vstack([_TO_YUV, [0, 0, 0, 1]]))[:3]


def unknown(clean: Pixels, most_sigma: float, rng: np.random.Generator) -> Pixels:
    """One kind and size of damage for the whole clip. Height and width must be even."""
    strip, draw = clean.reshape(-1, *clean.shape[2:]), rng.random()  # the frames one below the other
    if draw < CAMERA_SHARE:
        noisy, coded = noise.camera(strip, log_uniform(rng, 2.0, max(2.0, 0.4 * most_sigma)), rng), 0.4
    elif draw < CAMERA_SHARE + GRAIN_SHARE:
        sigma, colour = log_uniform(rng, 2.0, max(2.0, 0.3 * most_sigma)), rng.choice([0, rng.random(), 1])
        noisy, coded = noise.grain(strip, sigma, log_uniform(rng, 0.4, 1.7), rng, colour), 0.75
    else:
        least, most = min(noise.LEAST_SIGMA, most_sigma), 1.1 * most_sigma
        noisy, coded = noise.gaussian(strip, least + (most - least) * rng.beta(1.2, 2.2), rng), 0.08
        noisy = noisy.clip(0, 1) if rng.random() < 0.5 else noisy
    noisy = noisy.reshape(clean.shape)
    if rng.random() >= coded:
        return noisy
    if (kind := rng.random()) < UNCODED_SHARE:
        return stored(noisy, None, {})
    if kind < UNCODED_SHARE + MPEG2_SHARE:
        quantiser = str(rng.integers(2, 9))
        return stored(noisy, "mpeg2video", {"qmin": quantiser, "qmax": quantiser, "bf": "2"})
    options = {"preset": str(rng.choice(["veryfast", "fast", "medium"])), "crf": str(rng.integers(17, 29))}
    options["x264-params"] = "cpu-independent=1"  # else the same frames do not always give the same stream
    return stored(noisy, "libx264", options, rng.random() < 0.5)


def stored(clip: Pixels, codec: str | None, options: dict[str, str], smooth_chroma: bool = True) -> Pixels:
    """As it comes back from a file in 4:2:0. Players enlarge the chroma smoothly, or else repeat it."""
    frames, height, width, channels = clip.shape
    strip = np.broadcast_to(clip, (frames, height, width, 3)).reshape(-1, width, 3).clip(0, 1)
    yuv = cv2.transform(strip, _TO_YUV)
    half = cv2.resize(yuv, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    planes = [plane.reshape(frames, -1) for plane in (yuv[..., 0], half[..., 1], half[..., 2])]
    packed = np.concatenate(planes, 1).round().astype(np.uint8).reshape(frames, -1, width)
    if codec:
        packed = _coded(packed, codec, options)
    enlarging = cv2.INTER_LINEAR if smooth_chroma else cv2.INTER_NEAREST
    results = []
    for frame in packed.astype(np.float32):
        chroma = (
            cv2.resize(x, (width, height), interpolation=enlarging) for x in frame[height:].reshape(2, -1, width // 2)
        )
        results.append(cv2.transform(cv2.merge([frame[:height], *chroma]), _TO_RGB))
    return np.stack(results)[..., :channels].clip(0, 1)


def _coded(packed: NDArray[np.uint8], codec: str, options: dict[str, str]) -> NDArray[np.uint8]:
    encoder = av.CodecContext.create(codec, "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.height, encoder.width, encoder.pix_fmt = packed.shape[1] * 2 // 3, packed.shape[2], "yuv420p"
    encoder.time_base, encoder.framerate, encoder.options = Fraction(1, 25), Fraction(25), options
    decoder = av.CodecContext.create("h264" if codec == "libx264" else codec, "r")
    assert isinstance(decoder, av.VideoCodecContext)
    encoder.thread_count = decoder.thread_count = 1
    frames = [av.VideoFrame.from_ndarray(frame, "yuv420p") for frame in packed]
    for index, frame in enumerate(frames):
        frame.pts = index
    packets = [packet for frame in (*frames, None) for packet in encoder.encode(frame)]
    return np.stack([frame.to_ndarray() for packet in (*packets, None) for frame in decoder.decode(packet)])
