"""A TensorBoard log. `SummaryWriter` writes on a thread of its own, where a full disk ends in a traceback."""

import logging
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from pnen_runtime.errors import first_line

log = logging.getLogger("pnen")


class Board:
    """A log that cannot be written is given up with one notice, and the run goes on."""

    def __init__(self, folder: Path, step: int) -> None:
        self.path: Path | None = folder / f"events.out.tfevents.{time.time_ns() / 1e9:.6f}.{os.getpid()}"
        self._write(0, file_version="brain.Event:2")
        if step:  # hides what a killed run logged after its last save
            self._write(step, session_log=SessionLog(status=SessionLog.START))

    def scalar(self, tag: str, value: float, step: int) -> None:
        self._write(step, summary=summary.scalar(tag, value))

    def picture(self, tag: str, pixels: NDArray[np.uint8], step: int) -> None:
        self._write(step, summary=summary.image(tag, pixels, dataformats="HWC"))

    def _write(self, step: int, **content: Any) -> None:
        if self.path is None:
            return
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("ab") as file:
                RecordWriter(file).write(Event(wall_time=time.time(), step=step, **content).SerializeToString())
        except OSError as error:
            log.warning(
                "training goes on without a log, as %s cannot be written: %s", self.path.parent, first_line(error)
            )
            self.path = None
