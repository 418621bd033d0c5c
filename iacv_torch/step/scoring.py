"""The step that scores samples, which both engines share.

It is the user's step in eval mode, or `loss_fn` if there is one. It is run without autocast, and
with any number that follows the batch size as it is at the loader's. `weighing` makes per-sample
values of such a run.
"""

import math
from functools import partial

from torch import Tensor

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.batches import tensors_in
from iacv_torch.data.layout import Layout
from iacv_torch.data.probing import probe_layout
from iacv_torch.data.samples import SampleSource
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.settings import LossFunction
from iacv_torch.step.learning import ScoringLearner
from iacv_torch.step.listener import Rewrite
from iacv_torch.step.loss_form import LossForm, OnlyConstant
from iacv_torch.step.masking import masked
from iacv_torch.step.outputs import Step, StepFor, scoring_step, under
from iacv_torch.step.rerun import Reruns
from iacv_torch.step.weighing import BatchFindings, ScoringBatch


class ScoringStep:
    """The step that scores samples, which is `loss_fn` if there is one. Both engines share it.

    Call `prepare` first, and the rest inside `learner.evaluating` and under `until_settled`.
    """

    def __init__(self, reruns: Reruns, layout: Layout, loss_fn: LossFunction | None) -> None:
        self._reruns, self._data, self._loss_fn = reruns, reruns.data, loss_fn
        self.layout, self.learner = layout, ScoringLearner(reruns, layout)
        self._has_chosen = False  # among the training samples and those of `held_out`
        self._findings = BatchFindings(self.learner.form, self._data.size)

    @property
    def form(self) -> LossForm:
        return self.learner.form

    def prepare(self, step: Step) -> None:
        if not self._has_chosen:
            self._choose_samples(step)
        self.learner.prepare(self.step_for(step))

    def step_for(self, step: Step) -> StepFor:
        return partial(scoring_step, step, self._loss_fn, self._reruns.model.module)

    def forget_samples(self) -> None:
        self._findings = BatchFindings(self.form, self._data.size)

    def batch(
        self, step: Step, samples: list[int], start: StepState, seed: int
    ) -> ScoringBatch | None:
        """Load these samples. None if that raises: see `learner.errors`.

        A single sample is taken twice, since many steps fail on one row.
        """
        if self._findings.form is not self.form:
            self.forget_samples()
        rows = samples * 2 if len(samples) == 1 and self._data.batch_size > 1 else samples
        trials = self.learner.trials(self.step_for(step), rows, start, seed)
        if trials is None:
            return None
        trials = trials.under(*self.learner.modes)
        return ScoringBatch(self.learner, self._findings, trials, samples)

    def masked(self, step: Step, size: int) -> Step:
        """The step for `size` rows, for a caller that runs it. It returns a `MaskedOutput`."""
        like, scored = self._reruns.model.weight_values()[0], self.step_for(step)(size)
        return self._inside_modes(masked(scored, self.form, size, like, self._data.batch_size))

    def unlistened(self, step: Step, size: int) -> Step:
        """A step with the same loss as `masked`, which is usually faster."""
        if self.form.size_numbers:
            return self.masked(step, size)
        return self._inside_modes(self.step_for(step)(size))

    def constant(self, step: Step, start: StepState) -> float:
        """What the loss adds to its terms, as the 1 in `1 - cosine.mean()`. For each sample."""
        if not self.form.has_constant:
            return 0.0
        samples = self._data.spread(self._data.batch_size)
        trials = self.learner.trials(self.step_for(step), samples, start, seed=0)
        heard = trials(list(range(len(samples))), OnlyConstant(self.form)) if trials else None
        if heard is None or heard.loss is None:
            self.learner.give_up()
        return heard.loss.item() / (len(samples) if self.form.sums else 1)

    def has_usual_counts(self, form: LossForm, samples: Tensor) -> bool:
        """Whether scoring has shown that these samples count as usual in each mean of `form`."""
        # Those of `held_out` say nothing of augmented ones. On the host, the kept rows will tell.
        data = self._data
        if data.for_scoring.dataset is not data.dataset and data.device.type != "cpu":
            return False
        for term in form.terms:
            scored = self.form.term_at((term.site, term.number or 0))
            if term.counts and not (scored and scored.count_per_row == term.count_per_row):
                return False
        return self._findings.all_usual and bool(self._findings.scored[samples].all())

    def _choose_samples(self, step: Step) -> None:
        """Score the samples as `held_out` has them, if there are such and the step takes them."""
        reruns, other, self._has_chosen = self._reruns, self._data.for_scoring, True
        if other is self._data:
            return
        isolated = partial(reruns.sandbox.isolated, *self._data.roots)
        pairs = self._beside_training_tensors(other)
        # An id in a weight's place, or unscaled bytes, would raise nothing. Mixup's soft labels
        # have another axis than plain ones, and mean the same.
        if pairs is not None and all(a.dtype == b.dtype or a.dim() != b.dim() for a, b in pairs):
            layout = probe_layout(other, isolated)
            learner = ScoringLearner(reruns, layout, other)
            learner.prepare(self.step_for(step))
            are_alike = all(a.shape == b.shape for a, b in pairs)
            if learner.is_learned and (are_alike or self._takes_all(learner, step)):
                self.layout, self.learner = layout, learner
                return
        self._data.for_scoring = self._data

    def _beside_training_tensors(self, other: SampleSource) -> list[tuple[Tensor, Tensor]] | None:
        """Return one batch's tensors from both sources, in pairs. None if loading it raises."""
        indices = self._data.spread(self._data.batch_size)
        try:
            with self._reruns.sandbox.isolated(*self._data.roots):
                ours, theirs = (tensors_in(one.load(indices, 0)) for one in (self._data, other))
        except Exception as error:  # a hook may take only training batches
            raise_unless_the_users(error)
            return None
        return list(zip(ours, theirs, strict=False))

    def _takes_all(self, learner: ScoringLearner, step: Step) -> bool:
        """Whether the step runs on every sample. One that trains on crops may take few sizes."""
        rows, size = self._data.rows, self._data.batch_size
        count = math.ceil(len(rows) / size)
        learner.errors.clear()
        with self._reruns.session(), learner.evaluating():
            start = self._reruns.sandbox.step_state()
            for first in range(count):
                samples = rows[first::count].tolist()  # from all over, as those of a fold are
                samples *= 2 if len(samples) == 1 < size else 1
                if trials := learner.trials(self.step_for(step), samples, start, seed=0):
                    trials.under(*learner.modes)(list(range(len(samples))), Rewrite())
                if learner.errors:
                    return False
        return True

    def _inside_modes(self, step: Step) -> Step:
        for mode in self.learner.modes:
            step = under(mode(), step)
        return step
