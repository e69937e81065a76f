"""Tables for the terminal."""

from collections.abc import Sequence

from ..exports.manifest import NOT_VALIDATED, PASSED, Variant


def table(rows: Sequence[Sequence[str]]) -> str:
    """Columns lined up; the first row is the heading."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def figure(value: float | None, style: str = ".1f") -> str:
    return "-" if value is None else format(value, style)


def variant_table(variants: Sequence[Variant]) -> str:
    """What the gate found, in dB; the largest error is in units of the range [0, 1]."""
    rows = [["back end", "precision", "graph", "gate dB", "worst", "mean", "max error", "simulated", "result"]]
    for variant in variants:
        check = variant.check
        result = f"{check.status}: {check.note}" if check.worst_psnr is None else check.status
        if check.status == NOT_VALIDATED and not check.trusted:
            result = f"{check.status}, and ruled out by the simulation"
        scores = (figure(check.min_psnr, "g"), figure(check.worst_psnr), figure(check.mean_psnr))
        errors = (figure(check.max_error, ".1e"), figure(check.simulated_psnr))
        rows.append([variant.backend, variant.precision, variant.graph.name, *scores, *errors, result])
    return table(rows)


def verdict(variants: Sequence[Variant]) -> str:
    """The table in a line, for an export that has passed."""
    passed = dict.fromkeys(variant.backend for variant in variants if variant.check.status == PASSED)
    untried = dict.fromkeys(v.backend for v in variants if v.check.status == NOT_VALIDATED and v.backend not in passed)
    rest = f"; this machine could not try {', '.join(untried)}" if untried else ""
    return f"the export passed the gate on {', '.join(passed)}{rest}"
