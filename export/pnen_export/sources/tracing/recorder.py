"""Running a module on an image, and noting each operation that the image passes through.

The module really runs, bar its convolutions of the image, so its Python may do anything. What it computes without the
image, such as a normalised weight, is simply a constant.
"""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from pnen_runtime.errors import first_line
from pnen_runtime.exports.spec import INPUT
from pnen_training.models.attention import Attention
from pnen_training.models.block import GRID, AlignedBlock, PyramidNonLocalBlock
from pnen_training.models.flow import Flow, Warp
from pnen_training.models.layers import pad_to_multiple

from .lowering import LOWERINGS, Context
from .memory import Memory
from .origins import CONSTANT
from .settings import settings_from, usual_setting
from .steps import WHOLE_IMAGE, Hopeless, Refusal, Site, TracedSteps

_NEEDS_NO_VALUES = re.compile(r"(empty|zeros|ones|full)_like|new_.*|_unsafe_view|unsafe_split.*")
_MOVES = re.compile("cat|stack|repeat|flip|roll|(_unsafe_)?index|index_select|index_put|(native_)?channel_shuffle")
_REORDERS = re.compile("permute|transpose|t|unfold|flip|roll|copy|(_unsafe_)?index.*")
_RANDOM = re.compile("rand.*|bernoulli|normal|uniform|native_dropout|poisson")
_GLOBAL = re.compile(r"a?m(ax|in)|(var|std)_mean|median|cumsum|_fft.*")
_LEAVES_PYTORCH = ("numpy", "tolist", "__array__", "__dlpack__")
_ESCAPE = "takes the image's values into Python, where they cannot be followed"
_NOT_THE_USERS = tuple(f"{Path(file).parent}{os.sep}" for file in (torch.__file__, __file__))


class Recorder:
    def __init__(self, shape: torch.Size) -> None:
        self.steps = TracedSteps(shape[1], (shape[2], shape[3]))
        self.memory = Memory(self.steps)
        self._modules: list[Site] = []
        self._listening = True
        self._escape: Refusal | None = None

    def watch(self, network: nn.Module, image: Tensor) -> Any:
        """What `network` returns for `image`."""
        self.memory.write(image, INPUT)
        self._modules = [Site(kind=type(network).__name__)]
        with ExitStack() as undo:
            for path, module in network.named_modules():
                if isinstance(module, torch.jit.ScriptModule):  # it takes no hooks
                    continue
                enter = partial(self._enter, Site(module=path, kind=type(module).__name__))
                undo.enter_context(module.register_forward_pre_hook(enter, prepend=True))
                undo.enter_context(module.register_forward_hook(self._leave, always_call=True))
                ours: Any = {Attention.forward: self._attention, PyramidNonLocalBlock.forward: self._block}
                ours |= {Flow.forward: partial(self._whole, "flow", 2), Warp.forward: partial(self._whole, "warp", 0)}
                if (forward := ours.get(type(module).forward)) and "forward" not in vars(module):
                    module.forward = partial(forward, module)
                    undo.callback(delattr, module, "forward")
            with _Calls(self), _Operations(self), settings_from(self._setting):
                return network(image)

    def result(self, output: Tensor) -> str:
        """The step that gives `output`. Raises what was refused on the way to it."""
        self.steps.site = replace(self._modules[0], call="the result")
        if self._escape:
            raise self._escape
        if not self.memory.follows(output):
            raise self.steps.refusal("does not come from the image by PyTorch's operations")
        return self.memory.read(output)

    def _enter(self, site: Site, *_: Any) -> None:
        self._modules.append(site)

    def _leave(self, *_: Any) -> None:
        self._modules.pop()

    @contextmanager
    def _aside(self, call: str) -> Iterator[None]:
        self.steps.site, self._listening = replace(self._modules[-1], call=call), False
        try:
            yield
        finally:
            self._listening = True

    def _attention(self, module: Attention, queries: list[Tensor], keys: list[Tensor], values: list[Tensor]) -> Tensor:
        def lower() -> str:
            inputs, channels = map(self.memory.read, (*queries, *keys, *values)), sum(x.shape[1] for x in values)
            return self.steps.add("attention", *inputs, channels=channels, module=module, queries=len(queries))

        with self._aside("attention"):
            return self._record(lower, lambda: Attention.forward(module, queries, keys, values).clone())

    def _whole(self, op: str, channels: int, module: nn.Module, *maps: Tensor) -> Tensor:
        """A module that is one layer. With 0 `channels`, it has those of its first input."""
        with self._aside(op):
            return self._record(
                lambda: self.steps.add(op, *map(self.memory.read, maps), channels=channels or maps[0].shape[1]),
                lambda: type(module).forward(module, *maps).clone(),
            )

    def _setting(self, image: Tensor, name: str, value: float) -> Tensor:
        with self._aside(name):
            lower = partial(self.steps.add, "setting", INPUT, channels=1, key=name, value=value)
            return self._record(lower, partial(usual_setting, image, name, value))

    def _block(self, block: PyramidNonLocalBlock, features: Tensor) -> Tensor:
        """Its padding and cropping are noted with their rule, even on an image that needs neither."""
        steps, read, (height, width) = self.steps, self.memory.read, features.shape[2:]
        with self._aside("pad"):
            size = -height % GRID + height, -width % GRID + width
            options: dict[str, Any] = {"before": (0, 0), "mode": "replicate", "value": None, "multiple": GRID}
            padded = self._record(
                lambda: steps.add("pad", Context(steps, self.memory).map(features), to=size, **options),
                lambda: pad_to_multiple(features, GRID).clone(),
            )
        enhanced = AlignedBlock.forward(block, padded)
        with self._aside("crop"):
            return self._record(
                lambda: steps.add("crop", read(enhanced), read(features), to=(height, width), before=(0, 0)),
                lambda: enhanced[:, :, :height, :width].clone(),
            )

    def call(self, function: Any, arguments: tuple[Any, ...]) -> None:
        """Notes the name and the line under which the user knows the operations that follow."""
        if not self._listening:
            return
        frame: Any = sys._getframe()
        while (code := frame.f_code) is not Recorder.watch.__code__ and code.co_filename.startswith(_NOT_THE_USERS):
            frame = frame.f_back
        line = "" if code is Recorder.watch.__code__ else f"{Path(code.co_filename).name}:{frame.f_lineno}"
        name = getattr(function, "__name__", "a call")
        self.steps.site = replace(self._modules[-1], call=name.strip("_").removeprefix("fft_"), line=line)
        if name in _LEAVES_PYTORCH and self.memory.follows(arguments[0]):
            self._escape = self._escape or Hopeless(self.steps.site, _ESCAPE)

    def operation(self, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        run, name = partial(function, *arguments, **keywords), function.overloadpacket.__name__.removesuffix("_")
        if not self._listening or _NEEDS_NO_VALUES.fullmatch(name):
            return run()
        followed = [x for x in tree_leaves((arguments, keywords)) if self.memory.follows(x)]
        if not (followed or _RANDOM.fullmatch(name)):
            return run()
        earlier = next(filter(None, map(self.memory.mover, followed)), None)
        if function.is_view or torch.Tag.inplace_view in function.tags:
            result = run()
        else:
            given = dict(zip((x.name for x in function._schema.arguments), arguments, strict=False)) | keywords
            values = [given.get(x.name, x.default_value) for x in function._schema.arguments if not x.is_out]
            run = partial(_unconvolved, function, *values) if name == "convolution" else run
            result = self._record(partial(self._lower, name, values, followed), run)
            if name in LOWERINGS:
                return result
        if self.memory.follows(result):
            self.memory.blame(result, earlier or (self.steps.site if _REORDERS.fullmatch(name) else None))
        return result

    def _lower(self, name: str, values: list[Any], followed: list[Tensor]) -> str | Tensor:
        """The step that gives the result, or the origins of its values."""
        memory, context = self.memory, Context(self.steps, self.memory)
        for tensor in followed:
            memory.check(tensor)
        if name in LOWERINGS:
            return LOWERINGS[name](context, *values)
        if name == "_to_copy" and values[1] not in (None, torch.float32, torch.float64):
            raise self.steps.refusal(f"rounds to {values[1]}, which no layer of ours does")
        if name in ("clone", "_to_copy", "copy"):
            source = values[name == "copy"]
            return (source.shape == values[0].shape and memory.whole(source)) or memory.origins(source).clone()
        if name == "zero" or (name == "fill" and not memory.follows(values[1])):
            return torch.tensor(CONSTANT)
        if name == "cat" and values[1] in (1, -3) and all(memory.follows(x) and x.dim() == 4 for x in values[0]):
            return self.steps.concat([context.map(x) for x in values[0]])
        if _MOVES.fullmatch(name) and not (name == "index_put" and values[3]):
            moved = tree_map_only(Tensor, lambda x: memory.origins(x) if x.is_floating_point() else x, values)
            return getattr(torch.ops.aten, name)(*moved)
        if _RANDOM.fullmatch(name):
            raise Hopeless(self.steps.site, "is random even in eval mode")
        along_channels = any(axes in (1, -3, [1], [-3]) for axes in values[1:2] if not torch.is_tensor(axes))
        raise self.steps.refusal(
            WHOLE_IMAGE if _GLOBAL.fullmatch(name) and not along_channels else "is not among our layers"
        )

    def _record(self, lower: Callable[[], str | Tensor], run: Callable[[], Any]) -> Any:
        """Lowering comes first, since running may overwrite the operands."""
        source: str | Tensor | Refusal
        try:
            source = lower()
        except Refusal as refusal:
            source = refusal
        except Exception as error:  # if the call itself is at fault, running it says so better
            source = self.steps.refusal(f"is not among our layers with these arguments: {first_line(error)}")
        result = run()
        tensors = [x for x in tree_leaves(result) if isinstance(x, Tensor)]
        if not tensors:
            self._escape = self._escape or Hopeless(self.steps.site, _ESCAPE)
        elif isinstance(source, str) and self.steps[source].pooled and tensors[0].numel() > self.steps[source].channels:
            self.memory.spoil(tensors[0], self.steps.refusal("makes a map of what was pooled over the image"))
        elif isinstance(source, Refusal):
            self.memory.spoil(tensors[0], source)
        else:
            self.memory.write(tensors[0], source)
        for other in tensors[1:]:
            why = (
                source
                if isinstance(source, Refusal)
                else self.steps.refusal("gives indices, which no layer of ours does")
            )
            self.memory.spoil(other, why)
        return result


def _unconvolved(convolve: Callable[..., Tensor], batch: Tensor, *others: Any) -> Tensor:
    """A stand-in for the result. Its values would take most of the time, and only the operations count."""
    shape = len(batch), *convolve(batch[:0], *others).shape[1:]
    layout = torch.channels_last if len(shape) == 4 and batch.stride(1) == 1 else torch.contiguous_format
    return torch.empty(shape, dtype=batch.dtype, memory_format=layout).fill_(0.5)


class _Calls(TorchFunctionMode):
    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.recorder.call(func, args)
        return func(*args, **kwargs or {})


class _Operations(TorchDispatchMode):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # nothing is compiled here, and importing the compiler takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.recorder.operation(func, args, kwargs or {})
