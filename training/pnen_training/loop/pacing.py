"""How much of a run's schedule is done, by its steps or by the clock."""

from time import monotonic
from typing import Any

from ..recipe import Recipe


class Pace:
    def __init__(self, recipe: Recipe, resume: dict[str, Any] | None) -> None:
        self.recipe, self.step = recipe, resume["step"] if resume else 0
        self.minutes_done: float = resume.get("minutes_done", 0.0) if resume else 0.0
        """Of the schedule. The time that a run spends on starting and ending is spread over these."""
        self._last, self._speed = 0.0, 0.0

    @property
    def progress(self) -> float:
        recipe = self.recipe
        share = self.minutes_done / recipe.minutes if recipe.minutes else self.step / recipe.steps
        return min(1.0, round(share, 12))

    def start(self, began: float, ending: float) -> None:
        """The command `began` at that time, and needs `ending` seconds after its last step."""
        self._last, left = monotonic(), self.recipe.minutes - self.minutes_done
        if self.recipe.minutes and left > 0:  # however slow the start, half of the time goes to training
            self._speed = left / max(60 * left - (self._last - began) - ending, 30 * left)
        else:
            self._speed = 1 / 60

    def passed(self) -> float:
        """The minutes of the schedule since the last call."""
        self._last, before = monotonic(), self._last
        return (self._last - before) * self._speed

    def state_dict(self) -> dict[str, Any]:
        return {"step": self.step, "minutes_done": self.minutes_done}
