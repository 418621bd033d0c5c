"""When to evaluate, for a front end that decides this for the user.

An evaluation *counts* if it enters the history and the stopping rule. Those come at the end of each
epoch, or at every n-th optimizer step. Others only *refresh* the logged values, for something that
is about to read them. Neither kind is repeated while the weights stay the same.
"""


class Timetable:
    """`step` is always the trainer's count of optimizer steps."""

    def __init__(self, every_n_steps: int | None, step: int) -> None:
        self._every_n_steps = every_n_steps
        self._counted_at = step
        self._shown_at: int | None = step

    @property
    def goes_by_epochs(self) -> bool:
        return self._every_n_steps is None

    def is_due(self, step: int, ends_epoch: bool) -> bool:
        """Whether one that counts should follow this optimizer step."""
        if self._every_n_steps is None:
            return ends_epoch
        return step // self._every_n_steps > self._counted_at // self._every_n_steps

    def claim(self, step: int, counts: bool) -> bool:
        """Whether an evaluation now would be a new one. If so, it is taken to be made."""
        if step == (self._counted_at if counts else self._shown_at):
            return False
        self._shown_at = step
        if counts:
            self._counted_at = step
        return True

    def outdate(self) -> None:
        """The scored model has changed without a step, as when its average is updated."""
        self._shown_at = None
