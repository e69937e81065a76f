"""Draw the README's picture with the shipped models: `python tools/draw_gallery.py`."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from pnen_runtime import load
from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.pixels.conversion import from_float, to_float
from pnen_training.data import footage, jpeg
from pnen_training.data.noise import Pixels, camera, grain

WIDTH, HEIGHT, GAP = 300, 200, 4


def panels() -> dict[str, NDArray[np.uint8]]:
    photo = np.asarray(Image.open(PHOTO))
    found = {"photo": photo} | {f"l0 --strength {s:g}": load("l0")(photo, strength=s) for s in (0.25, 1, 4)}
    found = {name: image[160:360, 230:530] for name, image in found.items()}
    noisy = from_float(camera(to_float(photo), 14, np.random.default_rng(3)), photo.dtype)
    found |= {"camera noise": noisy[60:260, 150:450], "denoise": load("denoise")(noisy)[60:260, 150:450]}
    saved = _as_jpeg(Image.open(PHOTO), 10)
    found |= {"JPEG, quality 10": saved[60:260, 150:450], "dejpeg": load("dejpeg")(saved)[60:260, 150:450]}
    for scale in (2, 4):
        small = _as_jpeg(Image.open(PHOTO).reduce(scale), 75)
        enlarged = {f"a JPEG of 1/{scale} the size": small.repeat(scale, 0).repeat(scale, 1)}
        enlarged[f"enlarge{scale}"] = load(f"enlarge{scale}")(small)
        found |= {name: image[160:360, 160:460] for name, image in enlarged.items()}
    return found | _clip_panels(to_float(photo))


def _clip_panels(photo: Pixels) -> dict[str, NDArray[np.uint8]]:
    """The last frame of a pan."""
    clean = np.stack([photo[45 + t :, 120 + 2 * t :][:HEIGHT, :WIDTH] for t in range(16)])
    rng = np.random.default_rng(0)
    grainy = footage.stored(np.stack([grain(frame, 12, 0.7, rng) for frame in clean]), "libx264", {"crf": "20"})
    frames = from_float(grainy, np.dtype(np.uint8))
    return {
        "a clip": from_float(clean[-1], frames.dtype),
        "with grain, as H.264": frames[-1],
        "denoise on that frame": load("denoise")(frames[-1]),
        "denoise-video": list(map(load("denoise-video").clip(), frames))[-1],
    }


def _as_jpeg(image: Image.Image, quality: int) -> NDArray[np.uint8]:
    return from_float(jpeg.saved(to_float(np.asarray(image)), quality), np.dtype(np.uint8))


def main() -> None:
    sheet = Image.new("RGB", (4 * (WIDTH + GAP) - GAP, 4 * (HEIGHT + GAP) - GAP), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(16)
    for index, (name, panel) in enumerate(panels().items()):
        x, y = index % 4 * (WIDTH + GAP), index // 4 * (HEIGHT + GAP)
        sheet.paste(Image.fromarray(panel), (x, y))
        draw.rectangle((x, y, x + draw.textlength(name, font) + 12, y + 24), "black")
        draw.text((x + 6, y + 3), name, "white", font)
    sheet.save(Path(__file__).parents[1] / "docs" / "models.jpg", quality=90, subsampling=0)


if __name__ == "__main__":
    main()
