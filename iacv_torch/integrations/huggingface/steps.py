"""Hands the Trainer's steps to the run, and describes how to take them again.

No hook sees a batch or its loss. So `compute_loss` is wrapped, which also follows a subclass's own.
A rerun calls that alone, and never `training_step`, which makes the backward pass.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import transformers
from torch import Tensor

from iacv_torch.data.batches import map_tensors
from iacv_torch.data.indexing import BatchIndices, checked_loader
from iacv_torch.errors import IACVError
from iacv_torch.front_end.patches import Patches
from iacv_torch.run._wrappers import WrappedLoader, inner_optimizer
from iacv_torch.run.run import Run
from iacv_torch.run.training import Batch, Training
from iacv_torch.sandbox.rollback import Muting
from iacv_torch.shadows.clipping import Clip
from iacv_torch.step.predictions import Pair

_IGNORED = -100  # the label that the Trainer doesn't count
_WITHOUT_COMPUTE_LOSS = (
    "This Trainer's training_step doesn't call compute_loss, which is what IACV runs again for its "
    "shadows. Move the model's call and the loss into compute_loss, and call that."
)


class Steps:
    def __init__(self, trainer: Any, patches: Patches) -> None:
        self._trainer, self._patches = trainer, patches
        self._loader = WrappedLoader(trainer.callback_handler.train_dataloader)
        self._batch: list[Any] = []  # the indices of the batch being stepped on, until its loss
        self._is_scoring = False
        self._needs_count = trainer.compute_loss_func is not None  # or else None will do
        self.epoch = 0

    def training(self) -> Training:
        trainer, limit = self._trainer, self._trainer.args.max_grad_norm
        # A loss may have parameters of its own, which are not clipped.
        clips = (
            [Clip(limit, parameters=set(trainer.model.parameters()))] if limit and limit > 0 else []
        )
        goes_by_curve = "loo_" in (trainer.args.metric_for_best_model or "")
        is_plateau = trainer.args.lr_scheduler_type == "reduce_lr_on_plateau"
        return Training(
            trainer.model,
            (inner_optimizer(trainer.optimizer),),
            self._loader.inner,
            distributed=trainer.args.world_size > 1,
            prepare=self._prepare,
            muted=self._muted,
            roots=(trainer, *self._loader.editors),
            shows_progress=not trainer.args.disable_tqdm,
            saves_by_validation=bool(trainer.args.metric_for_best_model),
            clips=lambda: clips,
            saves_by_curve=goes_by_curve and trainer.args.save_strategy != "no",
            has_own_plateau=is_plateau and not goes_by_curve,
        )

    def follow(self, run: Run) -> None:
        """Hand the steps to `run` from now on."""
        self._run, trainer = run, self._trainer
        self._indices = self._of_whole_epochs = self._route(self._loader)
        if hasattr(trainer, "get_resumed_dataloader"):
            self._patches.wrap(trainer, "get_resumed_dataloader", self._resume_epoch)
        else:  # an older transformers
            self._patches.wrap(transformers.trainer, "skip_first_batches", self._resume_epoch)
        self._patches.wrap(trainer, "training_step", self._training_step)
        self._patches.wrap(trainer, "compute_loss", self._compute_loss)

    def begin_epoch(self, epoch: int) -> None:
        self.epoch, self._indices = epoch, self._of_whole_epochs

    def _prepare(self, batch: Any) -> Any:
        batch = self._loader.prepare(batch) if self._loader.editors else batch
        return self._trainer._prepare_inputs(batch)  # noqa: SLF001 (documented for subclasses)

    def _route(self, loader: WrappedLoader) -> BatchIndices:
        checked_loader(loader.inner)
        indices, routing = BatchIndices(loader.inner), ExitStack()
        routing.enter_context(loader.routed(indices, in_place=True))
        self._patches.on_undo(routing.close)
        return indices

    def _resume_epoch(self, make_loader: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """The rest of an epoch comes from a new loader."""
        loader = make_loader(*args, **kwargs)
        self._indices = self._route(WrappedLoader(loader))
        return loader

    def _training_step(self, training_step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        try:
            self._batch = [self._indices.pop()]
            output = training_step(*args, **kwargs)
            if self._batch:
                self._run.refuse(IACVError(_WITHOUT_COMPUTE_LOSS))
            return output
        finally:
            self._batch = []

    def _compute_loss(
        self, compute_loss: Callable[..., Any], model: Any, inputs: Any, *args: Any, **kwargs: Any
    ) -> Any:
        if not self._batch:  # the Trainer is evaluating
            return compute_loss(model, inputs, *args, **kwargs)
        return self._run.batch(
            Batch(
                inputs,
                self._batch.pop(),
                take_step=lambda: compute_loss(model, inputs, *args, **kwargs),
                step=partial(self._again, compute_loss, args, kwargs),
                epoch=self.epoch,
                scale=self._scale(kwargs.get("num_items_in_batch")),
                is_edited=None,
            )
        )

    def _again(
        self, compute_loss: Callable[..., Any], args: Any, kwargs: dict[str, Any], batch: Any
    ) -> Any:
        """Shadows divide by the real count of labels, which is that of the whole update.

        That count differs from update to update, so a score goes by the batch's own.
        """

        def loss(**changes: Any) -> Any:
            inputs = map_tensors(lambda tensor: tensor, batch)  # a copy, since labels are popped
            with self._trainer.compute_loss_context_manager():
                return compute_loss(self._trainer.model, inputs, *args, **kwargs | changes)

        def score() -> Any:
            if kwargs.get("num_items_in_batch") is None:
                return loss()
            if not self._needs_count:
                try:
                    return loss(num_items_in_batch=None)  # the model then takes its own mean
                except TypeError:  # a subclass divides by it, or else this is raised again below
                    pass
            found = loss(num_items_in_batch=self._own_count(batch))
            self._needs_count = True
            return found

        return self._with_predictions(score, batch) if self._is_scoring else loss()

    def _with_predictions(self, score: Callable[[], Any], batch: Any) -> Any:
        """Name the logits and the labels, which a smoothed or a subclass's loss may not show."""
        trainer, labels, outputs = self._trainer, batch.get("labels"), []
        is_own = type(trainer).compute_loss is not transformers.Trainer.compute_loss
        is_by_hand = (is_own or trainer.compute_loss_func) and not generates(trainer.model)
        if not (trainer.label_smoother or is_by_hand) or not isinstance(labels, Tensor):
            return score()
        with trainer.model.register_forward_hook(lambda *call: outputs.append(call[-1])):
            loss = score()
        logits = getattr(outputs[0], "logits", None) if outputs else None
        if logits is None or labels.is_floating_point() or logits.shape[:-1] != labels.shape:
            return loss
        if _is_causal(trainer.model):
            logits, labels = logits[:, :-1], labels[:, 1:]
        pair = Pair(logits.flatten(0, -2), labels.flatten(), "softmax", _IGNORED)
        return {"loss": loss, "preds": pair}

    def _own_count(self, inputs: Any) -> Any:
        """Return the batch's count of labels, as the Trainer would have it for an update."""
        trainer, labels = self._trainer, inputs["labels"]
        if getattr(trainer, "_loss_shifts_labels", _is_causal(trainer.model)):
            labels = labels[..., 1:]
        # It multiplies the loss of `compute_loss_func` by the number of ranks that it counts over.
        is_over_ranks = trainer.compute_loss_func and trainer.args.average_tokens_across_devices
        ranks = trainer.args.world_size if is_over_ranks else 1
        return (inputs.get("shift_labels", labels) != _IGNORED).sum() * ranks

    def _scale(self, count: Any) -> float:
        """What `training_step` multiplies the loss by. The real gradient will confirm it."""
        trainer = self._trainer
        is_scaled = getattr(trainer, "loss_is_scaled_for_ga", None)
        if is_scaled is None:
            is_counted = trainer.model_accepts_loss_kwargs and count is not None
            is_scaled = is_counted or trainer.compute_loss_func is not None
        return 1.0 if is_scaled else 1 / trainer.current_gradient_accumulation_steps

    @contextmanager
    def _muted(self) -> Iterator[Muting]:
        yield Muting([(vars(self._trainer), {"log": lambda *_, **__: None})], self._scoring)

    @contextmanager
    def _scoring(self) -> Iterator[None]:
        before, self._is_scoring = self._is_scoring, True
        try:
            yield
        finally:
            self._is_scoring = before


def generates(model: Any) -> bool:
    """Whether it is a language model."""
    return bool(getattr(model, "can_generate", lambda: False)())


def _is_causal(model: Any) -> bool:
    """Whether each token predicts the next, so that nothing predicts the first."""
    return generates(model) and not model.config.is_encoder_decoder
