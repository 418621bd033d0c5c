"""How much memory a traced plan needs, and how what is left of `max_memory` is used.

The shadows themselves must fit, with working memory for one of them. What is left goes first to a
cache of the scoring batches' constants, and then to a workspace, whose size says how many shadows
take their gradients in one chunk.
"""

from dataclasses import dataclass

from iacv_torch.engines.traced.rule_choice import fixed_bytes, forward_bytes, working_bytes
from iacv_torch.shadows.memory import ShadowMemory
from iacv_torch.trace.head import linear_head
from iacv_torch.trace.trace import Trace

LARGEST_WORKSPACE = 128 << 20  # larger chunks are no faster
_USUAL_ROWS, _MOST_ROWS = 128, 1024  # that are scored as one batch, if the loader's has as many
_SCORED_AT_ONCE = 4 << 20  # bytes of small batches, beside which a call costs little
# Of the spare memory, at most. The allocator holds on to more than is in use.
_CACHE_SHARE, _WORKSPACE_SHARE = 0.75, 0.7


@dataclass(frozen=True)
class Budget:
    workspace: int  # for one chunk of shadows
    scoring_rows: int  # in one batch
    scoring_batches: int  # in one call
    caches: bool  # whether evaluation keeps its batches' constants
    total: int


@dataclass(frozen=True)
class TracedMemory:
    shadows: ShadowMemory
    trace: Trace

    def least(self, method: str, shadows: int) -> int:
        """With chunks of one shadow, and no cache."""
        return self._held(method, shadows) + working_bytes(
            method, self.trace, self.shadows.weight_bytes
        )

    def budget(self, method: str, shadows: int, batch_size: int) -> Budget:
        least, limit = self.least(method, shadows), self.shadows.settings.max_memory
        self.shadows.require(least, shadows)
        limit = max(limit - self.shadows.copied, least)
        cache = forward_bytes(self.trace).constants * self.shadows.samples
        cache //= self.trace.size * self.shadows.ranks
        caches = cache <= (limit - least) * _CACHE_SHARE
        held = self._held(method, shadows) + cache * caches
        each = working_bytes(method, self.trace, self.shadows.weight_bytes)
        workspace = max(each, min(LARGEST_WORKSPACE, int(_WORKSPACE_SHARE * (limit - held))))
        rows, scoring = self._scoring(shadows, workspace, batch_size)
        chunk = min(workspace, each * self.shadows.on_one_rank(shadows))
        batches = max(1, min(workspace, _SCORED_AT_ONCE) // max(1, scoring))
        batches = min(batches, -(-self.shadows.samples // rows))
        return Budget(workspace, rows, batches, caches, held + max(chunk, batches * scoring))

    def _scoring(self, shadows: int, workspace: int, batch_size: int) -> tuple[int, int]:
        """The rows of a batch to score, and the bytes that it takes."""
        fold = self.shadows.samples / shadows
        if fold == 1 and linear_head(self.trace) and not self.shadows.settings.audit:
            row_bytes = forward_bytes(self.trace).activations / self.trace.size
            each = 2 * row_bytes + 2 * self.shadows.weight_bytes
            rows = max(2, min(batch_size, workspace / each))
            return int(rows), int(rows * each)
        rows = min(batch_size, _MOST_ROWS, max(fold, _USUAL_ROWS * min(fold, 4) / 4))
        while rows > 2 and self._each_on_all(rows, shadows) > workspace:
            rows /= 2
        return max(2, int(rows)), int(self._each_on_all(rows, shadows))

    def _each_on_all(self, rows: float, shadows: int) -> float:
        """Each shadow with a sample in a batch runs on all of it, so batches hold few folds."""
        row_bytes = forward_bytes(self.trace).activations / self.trace.size
        involved = rows * shadows / self.shadows.samples + 1
        return involved * (rows * row_bytes + self.shadows.weight_bytes)

    def _held(self, method: str, shadows: int) -> int:
        return self.shadows.held(shadows) + fixed_bytes(method, self.trace)
