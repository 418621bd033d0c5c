"""`held_out` under Hugging Face's Trainer, and what its subclasses do."""

import copy
import math
import os
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.nn import functional as F
from torch.utils.data import DataLoader, WeightedRandomSampler
from torchmetrics.classification import MulticlassAccuracy

from iacv_torch import IACVError, IACVWarning, held_out
from tests.front_ends.test_huggingface import (
    IACVCallback,
    N,
    bert,
    collate,
    hf,
    samples,
    t5,
    train,
)
from tests.front_ends.trainers import training_arguments
from tests.kit import close, curve

EACH_EPOCH = {"eval_strategy": "epoch", "per_device_eval_batch_size": 3}


def trainer_for(start, *callbacks, kind=hf.Trainer, data=None, given=None, **changes):
    usual = {"num_train_epochs": 2, "per_device_train_batch_size": 4}
    arguments = training_arguments(**usual | changes)
    return kind(
        copy.deepcopy(start),
        arguments,
        collate,
        data or samples(),
        callbacks=list(callbacks),
        **given or {},
    )


def logged(trainer, key):
    return [line[key] for line in trainer.state.log_history if key in line]


@torch.no_grad()
def logits_of_refits(start, fold_ids, **changes):
    logits, inputs = torch.empty(N, 2, dtype=torch.float64), collate(samples())
    for fold in fold_ids.unique():
        with torch.enable_grad():
            model = train(start, samples(), left_out=fold_ids == fold, **changes).model.eval()
        logits[fold_ids == fold] = model(**inputs).logits[fold_ids == fold]
    return logits


def hold_the_evaluation_to_refits(method, **changes):
    start, seen, labels = bert().double(), [], collate(samples())["labels"]
    given = {"eval_dataset": held_out(samples()), "compute_metrics": lambda p: seen.append(p) or {}}
    iacv = IACVCallback(folds=3, method=method)
    trainer = trainer_for(start, iacv, given=given, eval_on_start=True, **EACH_EPOCH | changes)
    trainer.train()
    expected = logits_of_refits(start, iacv.fold_ids, **changes)
    loss = F.cross_entropy(expected, labels).item()
    close(
        [torch.tensor(seen[-1].predictions), torch.tensor(seen[-1].label_ids)],
        [expected, labels],
        1e-7,
    )
    close([logged(trainer, "eval_loss")[-1], trainer.evaluate()["eval_loss"]], [loss, loss], 1e-7)
    close(torch.tensor(trainer.predict(held_out(samples())).predictions), expected, 1e-7)


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_compute_metrics_gets_the_refits_predictions_in_order(method):
    hold_the_evaluation_to_refits(method)


def _on_a_rank(rank, port):
    place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    os.environ.update(place, RANK=str(rank), LOCAL_RANK=str(rank), OMP_NUM_THREADS="1")
    torch.manual_seed(0)
    # Or the Trainer multiplies a classifier's mean loss by the ranks, on any eval set.
    hold_the_evaluation_to_refits("refit", ddp_backend="gloo", average_tokens_across_devices=False)


@pytest.mark.skipif(sys.platform != "linux", reason="the ranks are forked")
def test_two_ranks():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torch.multiprocessing.start_processes(_on_a_rank, (port,), 2, start_method="fork")


@pytest.mark.parametrize("workers", [0, 1])
def test_the_real_run_is_that_with_an_ordinary_eval_set(workers):
    def final(eval_set, *callbacks):
        changes = {"dataloader_num_workers": workers, "dataloader_persistent_workers": workers > 0}
        trainer = train(start, samples(), *callbacks, eval_set=eval_set, **EACH_EPOCH, **changes)
        return trainer.model.state_dict(), torch.get_rng_state()

    start = bert(hidden_dropout_prob=0.2)
    close(final(held_out(samples()), IACVCallback(folds=3)), final(samples()), 0)


def test_the_tutorials_arguments_stop_the_run_and_load_the_best():
    given = {
        "eval_dataset": held_out(samples()),
        "compute_metrics": lambda p: {"margin": np.abs(p.predictions).mean()},
    }
    best = {
        "load_best_model_at_end": True,
        "metric_for_best_model": "margin",
        "greater_is_better": False,
    }
    callbacks = IACVCallback(folds=2), hf.EarlyStoppingCallback(2)
    trainer = trainer_for(
        bert(),
        *callbacks,
        given=given,
        num_train_epochs=20,
        save_strategy="epoch",
        **EACH_EPOCH,
        **best,
    )
    trainer.train()
    margins = logged(trainer, "eval_margin")
    assert len(margins) == np.argmin(margins) + 3 < 20
    close(trainer.evaluate()["eval_margin"], min(margins), 1e-6)
    trainer.create_model_card()
    assert f"Margin: {min(margins):.4f}" in Path("out/README.md").read_text()


def test_a_true_eval_set_beside_it_meets_the_real_weights():
    others = [{**row, "input_ids": row["input_ids"].flip(0)} for row in samples()[:6]]
    iacv, sets = IACVCallback(folds=2), {"cv": held_out(samples()), "test": others}
    trainer = train(bert().double(), samples(), iacv, eval_set=sets, **EACH_EPOCH)
    close(logged(trainer, "eval_cv_loss"), curve(iacv))
    close(logged(trainer, "eval_test_loss")[-1], trainer.model(**collate(others)).loss.item())


@pytest.mark.parametrize(
    "change", [{"eval_do_concat_batches": False}, {"batch_eval_metrics": True}]
)
def test_other_ways_to_gather(change):
    seen = []

    def compute(given, compute_result=True):
        seen.append(
            (np.array([int(part) for part in map(np.squeeze, given.label_ids)]), compute_result)
        )
        return {}

    given = {"eval_dataset": held_out(samples()), "compute_metrics": compute}
    trainer_for(
        bert(), IACVCallback(folds=2), given=given, num_train_epochs=1, **EACH_EPOCH, **change
    ).train()
    labels, are_last = zip(*seen, strict=True)
    assert [*are_last] == [False] * (len(seen) - 1) + [True]
    order = list if len(seen) == 1 else sorted
    assert order(np.concatenate(labels)) == order(collate(samples())["labels"].tolist())


def test_generated_sequences_are_the_refits():
    data, start, seen = samples(lambda ids: ids[1:3]), t5().double(), []
    generating = {"predict_with_generate": True, "generation_max_length": 4}
    usual = {"num_train_epochs": 2, "per_device_train_batch_size": 4, "learning_rate": 0.05}
    quiet = {"save_strategy": "no", "disable_tqdm": True, "use_cpu": True, "report_to": []}
    arguments = hf.Seq2SeqTrainingArguments("out", **usual, **quiet, **generating, **EACH_EPOCH)
    iacv = IACVCallback(folds=2)
    hf.Seq2SeqTrainer(
        copy.deepcopy(start),
        arguments,
        collate,
        data,
        held_out(data),
        compute_metrics=lambda p: seen.append(p.predictions) or {},
        callbacks=[iacv],
    ).train()
    for fold in range(2):
        model = train(start, data, left_out=iacv.fold_ids == fold).model.eval()
        for index in (iacv.fold_ids == fold).nonzero()[:, 0]:
            (expected,) = model.generate(**collate([data[index]]), max_length=4).tolist()
            assert seen[-1][index][: len(expected)].tolist() == expected


def test_an_ended_curve_makes_the_metrics_nan():
    class Editing(hf.TrainerCallback):
        def on_epoch_begin(self, args, state, control, model, **_):
            model.classifier.bias.data.add_(state.epoch)

    with pytest.warns(IACVWarning, match="stopped tracking"):
        trainer = train(
            bert(),
            samples(),
            IACVCallback(folds=2),
            Editing(),
            eval_set=held_out(samples()),
            **EACH_EPOCH,
        )
    assert list(map(math.isnan, logged(trainer, "eval_loss"))) == [False, True]


def test_no_other_loop_gets_the_marked_samples():
    with pytest.raises(IACVError, match="Add IACVCallback"):
        train(bert(), samples(), eval_set=held_out(samples()), **EACH_EPOCH)
    with pytest.raises(IACVError, match="in the same order"):
        train(bert(), samples(), IACVCallback(), eval_set=held_out(samples()[::-1]), **EACH_EPOCH)
    trainer = train(bert(), samples(), IACVCallback(folds=2), eval_set=held_out(samples()))
    with pytest.raises(IACVError, match="A loop of your own"):
        next(iter(trainer.get_eval_dataloader()))


def test_a_plain_eval_set_of_training_samples_is_warned_of():
    with pytest.warns(IACVWarning, match=r"held_out\(\)"):
        train(bert(), samples(), IACVCallback(folds=2), eval_set=samples()[:4], max_steps=1)


def test_early_stopping_can_go_by_our_key():
    others, iacv = (
        [{**row, "input_ids": row["input_ids"].flip(0)} for row in samples()],
        IACVCallback(folds=2),
    )
    best = {"metric_for_best_model": "loo_loss", "save_strategy": "epoch", "num_train_epochs": 20}
    train(
        bert(), samples(), iacv, hf.EarlyStoppingCallback(2), eval_set=others, **EACH_EPOCH, **best
    )
    assert len(iacv.history) == iacv.best_epoch + 3 < 20


def test_a_subclasss_own_evaluate_runs_without_an_eval_set():
    class Own(hf.Trainer):
        def evaluate(self, *args, **kwargs):
            self.log({"eval_own": 1.0})
            self.control.should_evaluate = False
            return {"eval_own": 1.0}

    trainer = trainer_for(bert(), IACVCallback(folds=2), kind=Own)
    trainer.args.eval_strategy = "epoch"
    trainer.train()
    assert logged(trainer, "eval_own") == [1, 1]


def test_a_loader_that_accelerate_has_not_prepared():
    def curve_with(prepares):
        class Own(hf.Trainer):
            def get_train_dataloader(self):
                sampler = WeightedRandomSampler(torch.arange(N) + 1.0, N)
                self.own = DataLoader(self.train_dataset, 4, sampler=sampler, collate_fn=collate)
                return self.accelerator.prepare(self.own) if prepares else self.own

        (trainer := trainer_for(start, iacv := IACVCallback(folds=2), kind=Own)).train()
        assert type(trainer.own) is DataLoader
        return curve(iacv)

    start = bert()
    close(curve_with(False), curve_with(True))


class ByHand(hf.Trainer):
    loss_is_scaled_for_ga = True

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        labels = F.one_hot(inputs.pop("labels"), 2) * 0.9 + 0.05
        return -(model(**inputs).logits.log_softmax(1) * labels).sum() / num_items_in_batch


def test_smoothed_labels_keep_their_predictions_and_a_subclass_its_count():
    def results(**options):
        iacv = IACVCallback(folds=2, metrics={"accuracy": MulticlassAccuracy(2, average="micro")})
        trainer = trainer_for(start, iacv, **options)
        trainer.model_accepts_loss_kwargs = "kind" in options
        trainer.train()
        right = iacv.loo_predictions.argmax(1) == collate(samples())["labels"]
        close(iacv.history[-1]["loo_accuracy"], right.float().mean().item(), 1e-6)
        return curve(iacv), iacv.loo_predictions, iacv.calibrate(torch.tensor([[-1.0, 2.0]]))

    start = bert().double()
    close(results(kind=ByHand), results(label_smoothing_factor=0.1), 1e-4)


def test_a_training_step_without_compute_loss_is_refused_for_that():
    class Direct(hf.Trainer):
        def training_step(self, model, inputs, num_items_in_batch=None):
            self.accelerator.backward(loss := model(**inputs).loss)
            return loss.detach()

    with pytest.raises(IACVError, match="doesn't call compute_loss"):
        trainer_for(bert(), IACVCallback(), kind=Direct).train()


@pytest.mark.parametrize("disabled", [True, False])
def test_our_progress_bars_obey_the_trainers_switch(disabled, monkeypatch, capsys):
    monkeypatch.setattr("iacv_torch.sandbox.progress.PATIENCE_SECONDS", 0)
    train(bert(), samples(), IACVCallback(folds=2), disable_tqdm=disabled, max_steps=1)
    assert ("IACV reading samples" in capsys.readouterr().err) != disabled


def test_a_search_with_a_warmup_reports_from_the_first_best_score_on():
    iacv, start = IACVCallback(folds=2, warmup=1), bert()
    trainer = hf.Trainer(
        None,
        training_arguments(num_train_epochs=2),
        collate,
        samples(),
        model_init=lambda: copy.deepcopy(start),
        callbacks=[iacv],
    )
    best = trainer.hyperparameter_search(
        lambda _: {}, lambda _: iacv.best_score, 1, backend="optuna"
    )
    assert best.objective == curve(iacv)[1]


def test_an_iterable_eval_set_is_none_of_our_business():
    class Stream(torch.utils.data.IterableDataset):
        def __iter__(self):
            return iter(samples())

    trainer = train(bert(), samples(), IACVCallback(folds=2), eval_set=Stream(), **EACH_EPOCH)
    assert len(logged(trainer, "eval_loss")) == 2


@pytest.mark.parametrize("also_usual", [False, True])
def test_an_evaluation_loop_that_runs_the_model_itself_is_refused(also_usual):
    class Own(hf.Trainer):
        def evaluation_loop(self, loader, *args, **kwargs):
            losses = [self.model(**batch).loss.item() for batch in loader]
            if also_usual:
                return super().evaluation_loop(loader, *args, **kwargs)
            return hf.trainer_utils.EvalLoopOutput(None, None, {"eval_loss": sum(losses)}, N)

    given = {"eval_dataset": held_out(samples())}
    trainer = trainer_for(bert(), IACVCallback(folds=2), kind=Own, given=given, **EACH_EPOCH)
    with pytest.raises(IACVError, match="doesn't give to prediction_step"):
        trainer.train()


def test_a_loader_of_the_trainers_own_eval_set_and_a_prediction_without_labels():
    class Own(hf.Trainer):
        def get_eval_dataloader(self, eval_dataset=None):
            return DataLoader(self.eval_dataset, 3, collate_fn=collate)

    iacv, given = IACVCallback(folds=2), {"eval_dataset": held_out(samples())}
    trainer = trainer_for(bert().double(), iacv, kind=Own, given=given, **EACH_EPOCH)
    trainer.train()
    close(logged(trainer, "eval_loss"), curve(iacv), 1e-7)
    trainer.data_collator = lambda rows: {k: v for k, v in collate(rows).items() if k != "labels"}
    close(
        torch.tensor(trainer.predict(held_out(samples())).predictions), iacv.loo_predictions, 1e-7
    )


@pytest.mark.parametrize("route", ["compute_metrics", "callback"])
def test_scores_of_the_real_weights_beside_the_loop_are_refused(route):
    class Looping(hf.TrainerCallback):
        def on_evaluate(self, args, state, control, model, eval_dataloader, **_):
            model(**next(iter(eval_dataloader)))  # a peek
            if route == "callback" and state.epoch == 2:
                [model(**batch) for batch in eval_dataloader]

    def compute_metrics(given):
        if route == "compute_metrics" and trainer.state.epoch == 2:
            trainer.model(torch.tensor(given.inputs))
        return {}

    data = [
        sample | {"input_ids": torch.tensor([at, 2, 3, 4])} for at, sample in enumerate(samples())
    ]
    given = {"eval_dataset": held_out(data), "compute_metrics": compute_metrics}
    options = EACH_EPOCH | {"include_for_metrics": ["inputs"], "data": data, "given": given}
    trainer = trainer_for(bert(), IACVCallback(folds=2), Looping(), **options)
    with pytest.raises(IACVError, match=r"A hook (applies the model's weights|or a loop takes)"):
        trainer.train()
    assert trainer.state.epoch == 2
