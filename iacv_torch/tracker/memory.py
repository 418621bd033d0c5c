"""How much memory a plan needs, and how what is left of `max_memory` is used."""

from dataclasses import dataclass

from torch import optim

from iacv_torch.errors import IACVError, format_bytes
from iacv_torch.objective.head import linear_head
from iacv_torch.objective.subject import Subject
from iacv_torch.objective.trace import Trace
from iacv_torch.optim import ProximalSGD
from iacv_torch.rules.choice import fixed_bytes, forward_size, working_bytes
from iacv_torch.tracker.settings import Settings

LARGEST_WORKSPACE = 128 << 20  # larger chunks are no faster
_RESULTS_PER_SAMPLE = 640
# A batch to score may be larger than the user's only while its activations stay small.
_USUAL_ROWS, _MOST_ROWS, _MOST_WORK = 128, 1024, 4e8
# Of the spare memory, at most. The allocator holds on to more than is in use.
_CACHE_SHARE, _WORKSPACE_SHARE = 0.75, 0.7


@dataclass(frozen=True)
class Budget:
    workspace: int  # for one chunk of shadows
    scoring_rows: int  # in a batch that evaluation loads
    caches: bool  # whether evaluation keeps its batches' constants
    total: int


@dataclass(frozen=True)
class Needs:
    subject: Subject
    settings: Settings
    trace: Trace
    samples: int
    ranks: int
    clips: bool

    @property
    def weight_bytes(self) -> int:
        return sum(weight.nbytes for weight in self.subject.weights.values())

    def least(self, method: str, shadows: int) -> int:
        """With chunks of one shadow, and no cache."""
        return self._held(method, shadows) + working_bytes(method, self.trace, self.weight_bytes)

    def budget(self, method: str, shadows: int) -> Budget:
        least, limit = self.least(method, shadows), self.settings.max_memory
        if least > limit:
            count = self.subject.weight_count
            raise IACVError(
                f"IACV needs {format_bytes(least)} for {shadows} shadows of {count:,} parameters, "
                f"but max_memory is {format_bytes(limit)}. Raise max_memory, use fewer folds, or "
                "freeze the backbone and train the head."
            )
        cache = forward_size(self.trace).constant_bytes * self.samples
        cache //= self.trace.size * self.ranks
        caches = cache <= (limit - least) * _CACHE_SHARE
        held = self._held(method, shadows) + cache * caches
        each = working_bytes(method, self.trace, self.weight_bytes)
        workspace = max(each, min(LARGEST_WORKSPACE, int(_WORKSPACE_SHARE * (limit - held))))
        rows, scoring = self._scoring(shadows, workspace)
        chunk = min(workspace, each * self._local(shadows))
        return Budget(workspace, rows, caches, held + max(chunk, scoring))

    def _scoring(self, shadows: int, workspace: int) -> tuple[int, int]:
        """The rows of a batch to score, and the bytes that it takes."""
        size, batch, fold = forward_size(self.trace), self.trace.size, self.samples / shadows
        most = max(batch, min(_MOST_ROWS, _MOST_WORK * batch / (size.work + size.frozen_work + 1)))
        row_bytes = size.activation_bytes / batch
        if fold == 1 and linear_head(self.trace) and not self.settings.audit:
            each = 2 * row_bytes + 2 * self.weight_bytes
            rows = max(2, min(most, workspace / each))
            return int(rows), int(rows * each)

        # Each shadow with a sample in a batch runs on all of it, so batches hold few folds.
        def needed(rows: float) -> float:
            return (rows / fold + 1) * (rows * row_bytes + self.weight_bytes)

        rows = min(most, _MOST_ROWS, max(fold, _USUAL_ROWS * min(fold, 4) / 4))
        while rows > 2 and needed(rows) > workspace:
            rows /= 2
        return max(2, int(rows)), int(needed(rows))

    def _local(self, shadows: int) -> int:
        return -(-shadows // self.ranks)

    def _held(self, method: str, shadows: int) -> int:
        best, visiting = self.settings.restores, 3 * (self.ranks > 1)
        copies = 2 + _optimizer_copies(self.subject.optimizer) + best + self.clips + visiting
        buffers = sum(value.nbytes for value in self.subject.buffer_values())
        each = copies * self.weight_bytes + (2 + best) * buffers
        count = self._local(shadows) + self._local(min(self.settings.audit, shadows))
        real = 4 * self.weight_bytes + fixed_bytes(method, self.trace)
        return count * each + real + _RESULTS_PER_SAMPLE * self.samples


def _optimizer_copies(optimizer: optim.Optimizer) -> int:
    """Its state and its temporaries, in copies of the weights."""

    def uses(option: str) -> bool:
        return any(group.get(option) for group in optimizer.param_groups)

    if type(optimizer) in (optim.SGD, ProximalSGD):
        return sum(map(uses, ("momentum", "nesterov", "weight_decay", "l1", "prox")))
    return 2 + uses("amsgrad") if type(optimizer) in (optim.Adam, optim.AdamW) else 5
