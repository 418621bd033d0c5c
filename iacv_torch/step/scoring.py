"""The step that scores samples, which both engines share.

It is the user's step in eval mode, or `loss_fn` if there is one. It is run without autocast, and
with any number that follows the batch size as it is at the loader's. `weighing` makes per-sample
values of such a run.
"""

from functools import partial
from typing import Any

from torch import Tensor

from iacv_torch.data.layout import Layout
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.settings import LossFunction
from iacv_torch.step.learning import ScoringLearner
from iacv_torch.step.listener import Call, LossListener
from iacv_torch.step.loss_form import AtSize, LossForm, OnlyConstant, Term
from iacv_torch.step.outputs import Step, StepFor, scoring_step, under
from iacv_torch.step.rerun import Reruns
from iacv_torch.step.weighing import BatchFindings, ScoringBatch


class ListenedOutput(dict[str, Any]):
    """A step's output, with what was `heard` of it and, for each term, the scalars that it has."""

    def __init__(self, heard: LossListener, size: int, term_scalars: list[list[Tensor]]) -> None:
        super().__init__(loss=heard.loss)
        self.heard, self.size, self.term_scalars = heard, size, term_scalars


class ScoringStep:
    """The step that scores samples, which is `loss_fn` if there is one. Both engines share it.

    Call `prepare` first, and the rest inside `learner.evaluating` and under `relearning`.
    """

    def __init__(self, reruns: Reruns, layout: Layout, loss_fn: LossFunction | None) -> None:
        self._reruns, self._data, self._loss_fn = reruns, reruns.data, loss_fn
        self.learner = ScoringLearner(reruns, layout)
        self._findings = BatchFindings(self.learner.form, self._data.size)

    @property
    def form(self) -> LossForm:
        return self.learner.form

    def prepare(self, step: Step) -> None:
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

    def listened(self, step: Step, size: int) -> Step:
        """The step for `size` rows, for a caller that runs it. It returns a `ListenedOutput`."""
        form, scored = self.form, self.step_for(step)(size)

        def listened(batch: Any) -> ListenedOutput:
            noting = _NotingTerms(form, size, self._data.batch_size)
            listener = LossListener(noting, keeps_values=False)
            self._inside_modes(listener.around(scored))(batch)
            return ListenedOutput(listener, size, list(noting.scalars.values()))

        return listened

    def unlistened(self, step: Step, size: int) -> Step:
        """A step with the same loss as `listened`, which is usually faster."""
        if self.form.size_numbers:
            return self.listened(step, size)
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
        for term in form.terms:
            scored = self.form.term_at((term.site, term.number or 0))
            if term.counts and not (scored and scored.count_per_row == term.count_per_row):
                return False
        return self._findings.all_usual and bool(self._findings.scored[samples].all())

    def _inside_modes(self, step: Step) -> Step:
        for mode in self.learner.modes:
            step = under(mode(), step)
        return step


class _NotingTerms(AtSize):
    """Keeps each term's scalars. The step gets copies, which it may change in place."""

    def __init__(self, form: LossForm, size: int, loader_size: int) -> None:
        super().__init__(form, size, loader_size)
        self.scalars: dict[Term, list[Tensor]] = {term: [] for term in form.terms}

    def scalar(self, call: Call) -> Tensor:
        if (term := self._form.term_at(call.key)) is None:
            return call.result
        self.scalars[term].append(call.result)
        return call.result.clone()
