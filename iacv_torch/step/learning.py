"""Keeps a loss's form up to date: chooses what to probe, and notices when a step has changed.

A probe sees a few samples at one moment, and a step may have branches: a penalty that begins in the
fifth epoch, a term for rare labels. So each run that is listened to is `check`ed. If its loss has a
part that no probe has met, the work at hand is abandoned, the probe is repeated on the very rows
that showed it, and the work starts over: see `retry`.

What must stay true: no result rests on a run with parts that the form doesn't account for. If
those can't be learned, the loss counts as coupled from then on, which needs no parts.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NoReturn

import torch
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from iacv_torch._torch import plain_layers
from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.layout import Layout
from iacv_torch.data.samples import SampleSource
from iacv_torch.data.subsets import Subsets
from iacv_torch.retry import StartOver
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.step.draws import UNIFORM_LEVELS, EvenDraws
from iacv_torch.step.listener import Key, LossListener, Rewrite, Site, call_at
from iacv_torch.step.loss_form import LossForm
from iacv_torch.step.outputs import StepFor
from iacv_torch.step.parts import Trial
from iacv_torch.step.probe import Finding, is_a_noisy_sum, probe, probe_single_rows
from iacv_torch.step.rerun import Reruns, backward_nodes
from iacv_torch.step.trials import Mode, Trials
from iacv_torch.step.widening import Widened

Rows = tuple[Trials, list[int]]  # some rows of one batch

_PROBED = 16  # rows, at first
_ATTEMPTS = 8  # batches, since a loss may need rare labels
# How far the weights are scattered: at zero weights, all samples may have the same loss.
_SCATTERS, _OTHER_SCATTER = (0.3, 0.0), 1.0


class LossLearner:
    """The `form` of a step's loss in one mode of the module. It is coupled until it is learned."""

    def __init__(self, reruns: Reruns, layout: Layout, data: SampleSource | None = None) -> None:
        self._reruns, self._data, self._layout = reruns, data or reruns.data, layout
        self.form = LossForm()
        self.is_learned = False
        self.errors: list[Exception] = []  # the latest that the step raised
        self.evenly: Mode = EvenDraws  # under which the step has given a loss
        self._is_certain = False
        self._keys: set[Key] = set()
        self._loops: set[Site] = set()
        self._probed_in = 0  # the schedule's round

    @property
    def is_due(self) -> bool:
        """Whether to probe: while the form is unknown, and now and then while it is uncertain."""
        is_recent = self.is_learned and self._probed_in == self._reruns.schedule.rounds
        return not (self._is_certain or is_recent)

    def check(self, heard: LossListener, trials: Trials, rows: list[int]) -> None:
        """Raise `StartOver` if the run on these rows has a part that no probe has met."""
        # On one row, many values are scalars that otherwise are not.
        if self.form.couples or (len(rows) == 1 and self._data.batch_size > 1):
            return
        if self.form.size_laws and not self.form.keeps_size_laws(heard, len(rows)):
            raise StartOver(partial(self._learn_of, set(), trials, rows, self.form))
        new = heard.keys - self._keys
        if not new or not (new := {key for key in new if key[0] not in self._loops}):
            return
        assert heard.loss is not None
        in_loss = backward_nodes(heard.loss)
        calls = filter(None, (call_at(heard.scalars, key) for key in new))
        wanted = {call.key for call in calls if call.result.grad_fn in in_loss}
        self._keys |= new - wanted  # computed for a log, say
        if wanted:
            raise StartOver(partial(self._learn_of, wanted, trials, rows, None))

    def trials(
        self, step_for: StepFor, samples: list[int], start: StepState, seed: int
    ) -> Trials | None:
        """Runs a step on these samples, which are loaded now. None if that raises."""
        try:
            subsets = Subsets.loaded(self._data, self._layout, samples, seed)
        except Exception as error:  # a collate function may take only some batch sizes
            raise_unless_the_users(error)
            self.errors[:] = [error]
            return None
        return Trials(self._reruns, step_for, subsets, start, seed=seed, errors=self.errors)

    def expect_uneven(self) -> NoReturn:
        """A run has shown that samples differ in what they add to a divisor."""

        def learn() -> None:
            self.form = self.form.as_uneven()

        raise StartOver(learn)

    def give_up(self) -> NoReturn:
        """A run has shown that the loss couples samples after all."""
        raise StartOver(self._couple)

    def _search(self, batches: Callable[[], Iterator[Rows]], wanted: set[Key]) -> Finding | None:
        """Probe in this learner's mode, until a finding has met the `wanted` scalars."""
        raise NotImplementedError

    def _refresh(self, batches: Callable[[], Iterator[Rows]]) -> None:
        """Probe on these batches, if that `is_due`."""
        if not self.is_due:
            return
        self._probed_in = self._reruns.schedule.rounds
        finding = self._search(batches, set())
        if finding and (finding.certain or self.form.couples):
            self._adopt(finding)

    def _learn_of(
        self, wanted: set[Key], trials: Trials, rows: list[int], refuted: LossForm | None
    ) -> None:
        """Probe on these rows, which have shown the `wanted` scalars or have `refuted` a form."""

        def batches() -> Iterator[Rows]:
            if self._data.batch_size == 1:
                yield self._beside_another(trials), [0, 1]
                return
            samples = trials.subsets.indices[rows].unique().tolist()
            if len(samples) < min(_PROBED, self._data.batch_size):  # too few to tell much
                yield from self._among_others(trials, samples)
            yield trials, rows
            if len(rows) % 2:  # a probe drops the last of an odd number
                yield trials, rows[1:]

        finding = self._search(batches, wanted)
        is_no_better = (
            finding and refuted and finding.form.size_laws.keys() >= refuted.size_laws.keys()
        )
        if finding is None or finding.form.couples or is_no_better:
            self._couple()
        elif refuted:
            self.form = LossForm()
            self._adopt(finding)
        else:
            self._adopt(finding)

    def _adopt(self, finding: Finding) -> None:
        form = finding.form
        if not form.couples and not self.form.couples:
            surer, other = (form, self.form) if finding.certain else (self.form, form)
            form = surer.with_terms_of(other)
        self.form, self.is_learned, self._is_certain = form, True, finding.certain
        self._keys |= finding.keys
        self._loops |= finding.loops

    def _couple(self) -> None:
        self.form = LossForm(sums=self.form.sums, ordered=self.form.ordered)
        self._is_certain = True

    def _other_batches(self, step_for: StepFor, start: StepState) -> Iterator[Rows]:
        """A few samples from all over the data set, and then full batches drawn at random."""
        data, generator = self._data, torch.Generator().manual_seed(0)
        for attempt in range(_ATTEMPTS):
            indices = data.spread(min(_PROBED, data.batch_size))
            if attempt:
                drawn = torch.randperm(len(data.rows), generator=generator)[: data.batch_size]
                indices = data.rows[drawn].tolist()
            if (trials := self.trials(step_for, indices, start, seed=0)) is None:
                continue
            if data.batch_size == 1:
                yield self._beside_another(trials), [0, 1]
            else:
                yield trials, list(range(len(indices)))

    def _among_others(self, trials: Trials, samples: list[int]) -> Iterator[Rows]:
        size = min(_PROBED, self._data.batch_size)
        samples = list(dict.fromkeys(samples + self._data.spread(size)))[:size]
        if larger := self.trials(trials.step_for, samples, trials.start, seed=0):
            yield replace(larger, seed=trials.seed), list(range(len(samples)))

    def _beside_another(self, trials: Trials) -> Trials:
        """For a batch of one: its sample as row 0, and another as row 1, each to be run alone."""
        sample = int(trials.subsets.indices[0])
        other = next(index for index in reversed(self._data.spread(2)) if index != sample)
        subsets = Subsets(self._data, Layout([]), None, torch.tensor([sample, other]), seed=0)
        return replace(trials, subsets=subsets)

    def _best_finding(
        self, batches: Callable[[], Iterator[Rows]], wanted: set[Key]
    ) -> Finding | None:
        """The first that is certain, or else the first with terms, or else the first."""
        findings: list[Finding] = []
        try:
            for level, scatter in product(UNIFORM_LEVELS, _SCATTERS):
                evenly = partial(EvenDraws, level)
                for trials, rows in batches():
                    finding = self._probe(trials.under(evenly), rows, scatter)
                    if finding and all(map(finding.has_met, wanted)):
                        self.evenly = evenly
                        if finding.certain:
                            return finding
                        findings.append(finding)
                if findings:
                    break
        finally:
            self._reruns.weights.leave()
        return min(findings, key=lambda finding: finding.form.couples, default=None)

    def _probe(self, trials: Trials, rows: list[int], scatter: float) -> Finding | None:
        weights, evened = self._reruns.weights, replace(trials, carried={})

        def on_rows(trials: Trials) -> Trial:
            return lambda positions, rewrite: trials([rows[at] for at in positions], rewrite)

        def at_other_weights(positions: list[int], rewrite: Rewrite) -> LossListener | None:
            weights.scatter(1, _OTHER_SCATTER)
            heard = on_rows(evened)(positions, rewrite)
            weights.scatter(0, scatter)
            return heard

        weights.scatter(0, scatter)
        if self._data.batch_size == 1:
            return probe_single_rows(on_rows(evened), at_other_weights)
        half = len(rows) // 2
        finding = probe(on_rows(evened), half, at_other_weights) if half else None
        if half == 1 and (finding is None or finding.form.couples):
            # On one row a step may fail, or make other calls. So each half gets its row twice.
            rows = [rows[0], rows[0], rows[1], rows[1]]
            finding = probe(on_rows(evened), 2, at_other_weights) or finding
        if finding and finding.form.couples:
            sums = is_a_noisy_sum(lambda seed: replace(evened, seed=seed), rows[:half])
            finding = replace(finding, form=replace(finding.form, sums=sums))
        return finding


class ScoringLearner(LossLearner):
    """The form in eval mode, in which samples are scored."""

    def __init__(self, reruns: Reruns, layout: Layout, data: SampleSource | None = None) -> None:
        super().__init__(reruns, layout, data)
        self._layers_only = False
        self.modes: tuple[Mode, ...] = ()  # inside which the step scores

    def prepare(self, step_for: StepFor) -> None:
        """Call before the form is used, while the weights are the real ones."""

        def batches() -> Iterator[Rows]:
            return self._other_batches(step_for, self._reruns.sandbox.step_state())

        self._refresh(batches)

    def evaluating(self) -> AbstractContextManager[None]:
        """Inside, the module is in the mode that scores. Use it inside a sandbox."""
        return _evaluating(self._reruns, self._layers_only)

    def _search(self, batches: Callable[[], Iterator[Rows]], wanted: set[Key]) -> Finding | None:
        def for_scoring() -> Iterator[Rows]:
            for trials, rows in batches():
                trials = replace(trials, start=start, seed=trials.seed or 0, modes=())
                if not self.is_learned and _computes_in_16_bits(
                    trials, rows, self._data.batch_size
                ):
                    self.modes = (Widened,)
                yield trials.under(*self.modes), rows

        choices = [self._layers_only] if self.is_learned else [False, True]
        with self._reruns.session():
            start = self._reruns.sandbox.step_state()
            for layers_only in choices:
                start.install()
                with _evaluating(self._reruns, layers_only):
                    finding = self._best_finding(for_scoring, wanted)
                if finding:
                    self._layers_only = layers_only
                    return finding
        return None


class TrainingLearner(LossLearner):
    """The form in the modes of the real step, by which shadows leave samples out."""

    def prepare(self, trials: Trials) -> None:
        """Call with a real step before the form is used, while the weights are the real ones."""
        size = len(trials.subsets.indices)

        def batches() -> Iterator[Rows]:
            if size > 1:
                yield trials, list(range(min(_PROBED, size)))
            yield from self._other_batches(trials.step_for, trials.start)

        was_learned = self.is_learned
        self._refresh(batches)
        if self.form.couples and not was_learned:
            # Noise or mixed rows may hide that it is a sum, and eval mode has neither.
            in_eval_mode = ScoringLearner(self._reruns, self._layout)
            in_eval_mode.prepare(trials.step_for)
            self.form, self.is_learned = replace(self.form, sums=in_eval_mode.form.sums), True

    def _search(self, batches: Callable[[], Iterator[Rows]], wanted: set[Key]) -> Finding | None:
        # Off the CPU, fused kernels draw their masks where `EvenDraws` can't see it.
        kernels: Sequence[Mode] = (
            () if self._reruns.model.device.type == "cpu" else (plain_layers, _WholeAttention)
        )

        def row_by_row() -> Iterator[Rows]:
            for trials, rows in batches():
                yield replace(trials, modes=(_RowNorm, *kernels)), rows

        with self._reruns.session():
            finding = self._best_finding(row_by_row, wanted)
        if finding and finding.form.couples:
            return replace(finding, form=replace(finding.form, sums=self.form.sums))
        return finding


class _RowNorm(TorchFunctionMode):
    """Has BatchNorm normalize each row alone. It ties the rows together, but is not the loss."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is functional.batch_norm and kwargs["training"]:
            return torch.group_norm(args[0], 1, kwargs["weight"], kwargs["bias"], kwargs["eps"])
        return func(*args, **kwargs)


class _WholeAttention(TorchFunctionMode):
    """Turns attention's dropout off, which treats all rows alike too."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is functional.multi_head_attention_forward:
            kwargs = kwargs | {"training": False}
        elif func is functional.scaled_dot_product_attention and len(args) > 4:
            args = (*args[:4], 0.0, *args[5:])
        elif func is functional.scaled_dot_product_attention:
            kwargs = kwargs | {"dropout_p": 0.0}
        return func(*args, **kwargs)


@contextmanager
def _evaluating(reruns: Reruns, layers_only: bool) -> Iterator[None]:
    """Eval mode. With `layers_only`, the user's containers stay in train mode.

    A detector gives a loss only in train mode, but its layers can still be in eval mode.
    """
    staying = [
        module
        for module in (reruns.model.module.modules() if layers_only else ())
        if module.training
        and any(True for _ in module.children())
        and not type(module).__module__.startswith("torch.nn.")
    ]
    with reruns.sandbox.evaluating():
        for module in staying:
            module.training = True
        yield


def _computes_in_16_bits(trials: Trials, rows: list[int], batch_size: int) -> bool:
    heard = trials(rows[:batch_size], Rewrite())
    return heard is not None and heard.bits == 16
