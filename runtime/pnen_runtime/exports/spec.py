"""The description of a model that travels in every export. Nothing downstream asks which architecture it has."""

from dataclasses import dataclass

INPUT, OUTPUT = "input", "output"
"""The tensor names of every graph and plan."""
STRENGTH = "strength"
"""The second input of those for frames, if the model has a strength."""
STATE, NEXT_STATE = "state", "next_state"
"""Their last input and output, if the model has a memory."""
SETTING = "set/"
"""Before the name of a setting, as an input of the graphs."""
MOST_SETTINGS = 8
MOST_MEMORY_FRAMES = 1000


@dataclass(frozen=True)
class Strength:
    """How a graph with one input serves many strengths: the image is stretched about mid-grey, and shrunk back."""

    low: float
    high: float
    exponent: float
    """The stretch is the strength to the power of minus this."""
    mixes: bool = False
    """Below strength 1 there is no stretch: the result keeps that share of the network's change to the image.

    Above 1, the stretch is of a second pass; see libpnen's `dose_of`.
    """

    def __post_init__(self) -> None:
        if not (1 / 64 <= self.low <= 1 <= self.high <= 64 and 0 < self.exponent <= 2):
            raise ValueError(f"strengths from {self.low:g} to {self.high:g} at exponent {self.exponent:g} are not sane")

    def gain(self, strength: float) -> float:
        return 1.0 if self.mixes and strength < 1 else strength**-self.exponent


@dataclass(frozen=True)
class Setting:
    """A number that the network takes beside the picture. The graphs hold `value` as their input's default."""

    name: str
    value: float


def state_planes(channels: int) -> int:
    """Of the output of a model with memory: the result, and then what only the next frame reads."""
    return 2 * channels + 1


@dataclass(frozen=True)
class ModelSpec:
    """Sizes are in input pixels."""

    task: str
    channels: int
    scale: int
    attention: str
    """`window`, `none` or `global`."""
    align: int
    """A tile that starts on a multiple of this sees the same attention windows as the whole image."""
    context: int
    """What a tile needs on each side beyond the part that is kept. A multiple of half of `align`."""
    global_scores: float = 0.0
    """With global attention, an image of P pixels computes this many times P² scores."""
    strength: Strength | None = None
    tiling: str = "seamless"
    """`seamless`; `faded` if tiles were not shown to match the whole image; or `never`."""
    max_side: int | None = None
    """The graph takes no longer side, except as `max_size` allows."""
    max_size: tuple[int, int] | None = None
    """The height and width of a graph that takes only one, oblong size."""
    settings: tuple[Setting, ...] = ()
    memory_frames: int = 0
    """Above 0, the model also reads its own last output, and takes this many frames to settle."""

    @property
    def input_channels(self) -> int:
        """With memory, the frame is followed by the output for the last one, or else by zeros."""
        return self.channels + self.output_channels if self.memory_frames else self.channels

    @property
    def output_channels(self) -> int:
        return state_planes(self.channels) if self.memory_frames else self.channels

    @property
    def tiles(self) -> bool:
        return self.tiling != "never"

    @property
    def smallest_side(self) -> int:
        """Tiles do not shrink below this, as in spec.h."""
        return self.context + -self.context % self.align + 2 * self.context

    def __post_init__(self) -> None:
        if self.channels not in (1, 3) or not 1 <= self.scale <= 64:
            raise ValueError(f"a model cannot have {self.channels} channels and scale {self.scale}")
        if self.attention not in ("window", "global", "none"):
            raise ValueError(f"unknown attention {self.attention!r}")
        if self.align < 1 or not 1 <= self.context <= 65536 or 2 * self.context % self.align:
            raise ValueError(f"context {self.context} is not a sane multiple of half of align {self.align}")
        if self.tiling not in ("seamless", "faded", "never"):
            raise ValueError(f"unknown tiling {self.tiling!r}")
        if self.max_side is not None and not self.smallest_side <= self.max_side < 2**31:
            raise ValueError(f"max_side {self.max_side} is not sane with a context of {self.context}")
        if self.max_size is not None and not (len(self.max_size) == 2 and min(self.max_size) == self.max_side):
            raise ValueError(f"max_size {self.max_size} does not fit max_side {self.max_side}")
        if not 0 <= self.memory_frames <= MOST_MEMORY_FRAMES or (self.memory_frames and self.scale != 1):
            raise ValueError(f"a model of scale {self.scale} cannot have a memory of {self.memory_frames} frames")
        if len(self.settings) > MOST_SETTINGS:
            raise ValueError(f"a model has at most {MOST_SETTINGS} settings, not {len(self.settings)}")
        if (self.attention, self.tiling) == ("global", "seamless"):  # formats 1 and 2 say it only in this way
            object.__setattr__(self, "tiling", "never")
