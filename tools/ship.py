"""Put trained checkpoints into the package, each with its packed export: `python tools/ship.py l0.pt`."""

import sys
import tempfile
from pathlib import Path

import click

from pnen_export.cli.export import main as export
from pnen_export.package.packing import pack
from pnen_runtime.exports.shipped import FOLDER
from pnen_training.checkpoint import Checkpoint, read_checkpoint, write_checkpoint


@click.command(help=__doc__)
@click.argument("sources", nargs=-1, required=True, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("-o", "--output", type=click.Path(path_type=Path), default=FOLDER, help="Another folder, for a trial.")
def ship(sources: tuple[Path, ...], output: Path) -> None:
    for source in sources:
        checkpoint = read_checkpoint(source)
        # Weights that FP16 holds exactly are stored in half the bytes; the rounding is far below any score's digits.
        rounded = Checkpoint(checkpoint.model.half().float(), checkpoint.task, checkpoint.history)
        with tempfile.TemporaryDirectory() as scratch:
            write_checkpoint(path := Path(scratch, f"{source.stem}.pt"), rounded)
            if status := export(["--ckpt", str(path), "--fp16", "--builder", "none"]):
                sys.exit(status)
            manifest = pack(path.with_suffix(".json"), path, folder := output / source.stem)
        size = sum((folder / file.name).stat().st_size for file in manifest.files())
        print(f"shipped {source.stem} to {folder}: {size / 1e6:.2f} MB")


if __name__ == "__main__":
    ship()
