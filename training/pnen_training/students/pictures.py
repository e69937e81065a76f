"""What a student learns on: the pictures in some folders, and frames of the clips there."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from pnen_runtime.errors import PnenError
from pnen_runtime.images.finding import find_images, is_hidden, list_folder
from pnen_runtime.images.limits import MAX_PIXELS
from pnen_runtime.pixels.conversion import with_channels
from pnen_runtime.video.containers import require_pyav
from pnen_runtime.video.recognition import is_named_as_clip

from ..data.pairs import Pair, load_pairs
from ..data.tasks import Task

log = logging.getLogger("pnen")

FRAMES = 48
"""The most from one clip, evenly spread."""
FAR = 10
"""Seconds beyond which seeking is quicker than decoding."""


def load_pictures(places: Sequence[Path], channels: int) -> list[Pair]:
    """Each as its own target. A place is a folder or a clip."""
    images, clips = [], []
    for place in places:
        if place.is_file():
            clips.append(place)
        else:
            images += find_images(place, recursive=True)
            clips += [path for path in list_folder(place, True, None) if is_named_as_clip(path) and not is_hidden(path)]
    pictures = list(load_pairs(Task("denoise"), [(path, None) for path in dict.fromkeys(images)], channels))
    for clip in dict.fromkeys(clips):
        require_pyav()
        try:
            pictures += _frames(clip, channels)
        except PnenError as error:
            log.warning("skipped: %s", error)
    if not pictures:
        raise PnenError(f"{' with '.join(map(str, places))} holds no readable image or clip")
    return pictures


def _frames(path: Path, channels: int) -> Iterator[Pair]:
    from pnen_runtime.video.opening import explained, moving_tracks, open_input

    with explained(path), open_input(path, MAX_PIXELS) as container:
        if not (tracks := moving_tracks(container)):
            raise PnenError(f"{path} has no video track")
        start, gap = (container.start_time or 0) / 1e6, (container.duration or FRAMES * 1e6) / 1e6 / FRAMES
        frames = container.decode(tracks[0])
        for index in range(FRAMES):
            if gap > FAR:
                container.seek(int((start + index * gap) * 1e6))
                frames = container.decode(tracks[0])
            frame = next((f for f in frames if f.time is None or f.time >= start + index * gap), None)
            if frame is None:
                return
            pixels = with_channels(frame.to_ndarray(format="rgb24"), channels)
            yield Pair(Path(f"{path}#{index}"), pixels, pixels)
