"""All that is known of the user's step, in one object that both engines go by.

That is the form of its loss, and the state that it writes to. The form is learned twice, since a
step may do more in training than in eval mode: once as the real step runs, for leaving samples out,
and once for scoring them.
"""

import zlib

from iacv_torch.data.layout import Layout
from iacv_torch.data.subsets import Subsets
from iacv_torch.settings import LossFunction
from iacv_torch.step.learning import TrainingLearner
from iacv_torch.step.outputs import for_any_size
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import Reruns
from iacv_torch.step.scoring import ScoringStep
from iacv_torch.step.trials import Trials


class Analysis:
    def __init__(self, reruns: Reruns, layout: Layout, loss_fn: LossFunction | None) -> None:
        self.reruns, self.layout = reruns, layout
        self.training = TrainingLearner(reruns, layout)
        self.scoring = ScoringStep(reruns, layout, loss_fn)
        self.written: set[str] = set()  # the places of the module's state that steps wrote to

    def note_writes(self, reals: list[RealStep]) -> bool:
        """Add what these steps wrote to, and return whether any of it is new."""
        changed = {name for real in reals for name in real.changed}
        is_new = not changed <= self.written
        self.written |= changed
        return is_new

    def trials(self, real: RealStep) -> Trials:
        """Runs the `real` step again, on rows of its batch."""
        # Where samples must be loaded again: other draws at each step, and the same on resuming.
        seed = zlib.crc32(f"{real.update} {real.indices[:8].tolist()}".encode())
        subsets = Subsets(self.reruns.data, self.layout, real.batch, real.indices, seed)
        return Trials(self.reruns, for_any_size(real.step), subsets, real.start)
