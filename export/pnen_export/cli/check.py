"""What `pnen-info --check` prints."""

import json
import logging
import platform
import sys
from dataclasses import asdict

from pnen_runtime.checkup import HEIGHT, WIDTH, Finding, backend_states, check_model
from pnen_runtime.cli import console
from pnen_runtime.cli.report import table
from pnen_runtime.exports.shipped import shipped_names
from pnen_runtime.hardware import cpu_name, usable_cores
from pnen_runtime.version import __version__

_ROW = "{:14} {:9} {:10} {:>6} {:>5} {:>15}  {}"


def report_checkup(source: str | None, as_json: bool) -> int:
    """Returns the exit status: 1 if a variant is below its gate, or a back end is installed and does not start."""
    states, findings = backend_states(), []
    console.log.setLevel(logging.WARNING)  # the table says what runs
    if not as_json:
        print(table([[name, "yes" if state.works else "no", state.description] for name, state in states.items()]))
        print("\n" + _ROW.format("model", "back end", "precision", "PSNR", "gate", "1080p frames/s", "").rstrip())
    for model in [source] if source else shipped_names():
        for finding in check_model(model, [name for name, state in states.items() if state.works]):
            findings.append(finding)
            if not as_json:
                print(_row(finding), flush=True)
    faults = [f"{found.model} fails on {found.backend} {found.precision}" for found in findings if not found.passed]
    faults += [f"{name} does not start: {state.description}" for name, state in states.items() if state.broken]
    if as_json:
        machine = {"system": platform.platform(), "cpu": cpu_name(), "cores": usable_cores()}
        report = {"pnen": __version__, "python": platform.python_version(), **machine, "passed": not faults}
        report["backends"] = {name: asdict(state) for name, state in states.items()}
        report["results"] = [asdict(finding) | {"passed": finding.passed} for finding in findings]
        print(json.dumps(report, indent=2))
    elif states["tensorrt"].works and all(finding.backend != "tensorrt" for finding in findings):
        print(
            "\nTensorRT needs a plan: pnen-export --from l0 -o out, then pnen-info --check out/l0.json", file=sys.stderr
        )
    for fault in faults:
        console.log.error("error: %s", fault)
    return 1 if faults else 0


def _row(finding: Finding) -> str:
    scaled = finding.timed_on not in (None, f"{WIDTH}x{HEIGHT}")
    note = finding.error or ("below its gate" if not finding.passed else f"scaled from {finding.timed_on}" * scaled)
    score, rate = ("-" if value is None else f"{value:g}" for value in (finding.psnr, finding.frames_per_second))
    return _ROW.format(
        finding.model, finding.backend, finding.precision, score, f"{finding.min_psnr:g}", rate, note
    ).rstrip()
