"""A benchmark's report as text."""

from pnen_runtime.cli.report import figure, table

from .benchmark import Report
from .host import HostWork
from .race import Row
from .split import Split
from .startup import SIDE, Startup


def describe(report: Report, pixels: int) -> str:
    races = _race(report.results, pixels), _ratios(report)
    return "\n\n".join((*races, _split(report.split), _host(report.host), _startup(report.startup)))


def _race(rows: list[Row], pixels: int) -> str:
    lines = [["", "median s", "range", "frames/s", "MP/s", "peak MiB", "load s", "dB from PyTorch", "dB from target"]]
    for row in rows:
        speed = (f"{1 / row.seconds:.2f}", f"{pixels / 1e6 / row.seconds:.3f}")
        times = [f"{row.seconds:.3f}", f"{row.fastest:.3f}-{row.slowest:.3f}", *speed]
        costs = [figure(row.peak_bytes and row.peak_bytes / 2**20, ".0f"), f"{row.load_seconds:.2f}"]
        lines.append([row.name, *times, *costs, figure(row.psnr), figure(row.target_psnr, ".2f")])
    return table(lines)


def _ratios(report: Report) -> str:
    return "\n".join(
        f"no ratio against {ratio.against}, since {report.missing}"
        if ratio.times is None
        else f"pnen is {ratio.times:.2f}× as fast as {ratio.against} ({ratio.peer})"
        for ratio in report.ratios
    )


def _split(split: Split) -> str:
    heading = [f"{split.variant}, {split.width}×{split.height}", "of the time"]
    heading.append(f"of the FP32 matrix rate ({split.matmul_gflops:.0f} GFLOP/s; Winograd and BF16 can pass it)")
    heading.append(f"of the copy bandwidth ({split.copy_gigabytes:.0f} GB/s)")
    rows = [
        [p.name, f"{p.time_share:.0%}", figure(p.rate_share, ".0%"), f"{p.bandwidth_share:.0%}"] for p in split.parts
    ]
    scaling = f"\nall threads are {split.thread_gain:.2f}× as fast as one" if split.thread_gain else ""
    return table([heading, *rows]) + scaling


def _host(host: HostWork) -> str:
    return table(
        [
            [f"host work for a {host.width}×{host.height} frame, ms", "without alpha", "with opaque alpha"],
            ["around a plan from --frames", f"{host.frames_ms:.2f}", f"{host.frames_alpha_ms:.2f}"],
            ["around any other variant", f"{host.planes_ms:.2f}", f"{host.planes_alpha_ms:.2f}"],
        ]
    )


def _startup(startup: Startup) -> str:
    ours, bare = startup.infer_seconds, startup.open_seconds
    return (
        f"pnen-infer on {SIDE}×{SIDE} pixels, start to exit: {ours:.2f} s, which is {ours / bare:.2f}× "
        f"the {bare:.2f} s to import onnxruntime and open the portable graph"
    )
