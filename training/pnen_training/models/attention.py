"""The non-local operation (equation 12): softmax(Q Kᵀ) V at several scales, in windows or over the whole map."""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pnen_runtime.hardware import cpu_has

from ..choices import SCOPES
from .windows import WindowAxis


def attend(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """B×Q×m queries, B×K×m keys and B×K×n values to B×Q×n. Scores are not divided by √m, as in the paper."""
    # PyTorch's fused kernels never hold the Q×K scores, but want one width throughout. Zeros change no result.
    width = max(key.shape[-1], value.shape[-1])
    q, k, v = (t if t.shape[-1] == width else F.pad(t, (0, width - t.shape[-1])) for t in (query, key, value))
    q, k, v = (t.contiguous().unsqueeze(1) for t in (q, k, v))
    return _fused(q, k, v).squeeze(1)[..., : value.shape[-1]]


def _fused(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    if q.is_cpu and q.dtype == torch.bfloat16 and q.requires_grad and cpu_has("amx_bf16"):
        with torch.autocast("cpu", enabled=False):  # on AMX, the gradient of a window is ten times as slow in BF16
            return _fused(q.float(), k.float(), v.float()).bfloat16()
    return F.scaled_dot_product_attention(q, k, v, scale=1.0)


class Attention(nn.Module):
    """Each query attends to the keys of each scale; the results are concatenated. Has no parameters.

    With `pools`, the keys and values of a window are first average-pooled to those grid sizes (APNB).
    """

    def __init__(self, scales: Sequence[int], pools: Sequence[int], window: int, stride: int, scope: str) -> None:
        super().__init__()
        self.scales, self.pools, self.window, self.stride = tuple(scales), tuple(pools), window, stride
        self.scope = scope

    @property
    def scope(self) -> str:
        return self._scope

    @scope.setter
    def scope(self, scope: str) -> None:
        if scope not in SCOPES:
            raise ValueError(f"attention must be 'window' or 'global', got {scope!r}")
        self._scope = scope

    def forward(
        self, queries: list[Tensor], keys: list[Tensor], values: list[Tensor], attend: Callable[..., Tensor] = attend
    ) -> Tensor:
        """One N×m×H×W query map, or one a scale; N×m×H/s×W/s keys; N×n×H/s×W/s values. Gives N×(S·n)×H×W."""
        batch, _, height, width = queries[0].shape
        rows, cols = (self._axis(length, queries[0].device) for length in (height, width))

        def cut(features: Tensor, ys: Tensor, xs: Tensor) -> Tensor:
            t = features.permute(0, 2, 3, 1)  # N, H, W, C
            if rows.count * cols.count > 1:
                t = t.index_select(1, ys).index_select(2, xs)
            t = t.unflatten(2, (cols.count, -1)).unflatten(1, (rows.count, -1))  # N, rows, h, cols, w, C
            return t.transpose(2, 3).flatten(0, 2)  # N·windows, h, w, C

        cut_queries = [cut(q, rows.queries(), cols.queries()).flatten(1, 2) for q in queries]
        results = []
        for level, scale in enumerate(self.scales):
            ys, xs = rows.keys(scale), cols.keys(scale)
            key, value = (self._tokens(cut(t[level], ys, xs)) for t in (keys, values))
            results.append(attend(cut_queries[level % len(queries)], key, value))  # N·windows, h·w, n

        out = torch.cat(results, dim=-1).view(batch, rows.count, cols.count, rows.size, cols.size, -1)
        out = out.transpose(2, 3).flatten(3, 4).flatten(1, 2)  # N, rows·h, cols·w, S·n
        return cols.blend(rows.blend(out, 1), 2).permute(0, 3, 1, 2)

    def extra_repr(self) -> str:
        return f"{self.scope}, scales={self.scales}, pools={self.pools}, window={self.window}, stride={self.stride}"

    def _axis(self, length: int, device: torch.device) -> WindowAxis:
        if self.scope == "global":
            return WindowAxis(length, length, length, device)
        return WindowAxis(length, self.window, self.stride, device)

    def _tokens(self, windows: Tensor) -> Tensor:
        if not self.pools:
            return windows.flatten(1, 2)
        maps = windows.permute(0, 3, 1, 2)
        return torch.cat([F.adaptive_avg_pool2d(maps, size).flatten(2) for size in self.pools], 2).transpose(1, 2)
