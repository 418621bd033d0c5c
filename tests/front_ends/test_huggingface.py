"""Hugging Face's Trainer on tiny models. Sample i begins with token i, by which refits know it."""

import copy
import os
import socket
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest
import torch
from torch.nn.utils.rnn import pad_sequence

from iacv_torch import IACVError, IACVWarning
from tests.front_ends.trainers import training_arguments
from tests.kit import close, curve

hf = pytest.importorskip("transformers", "4.57")
from iacv_torch.integrations.huggingface import IACVCallback  # noqa: E402

N, VOCABULARY = 16, 24
BERT = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
NO_DROPOUT = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}


def bert(kind=hf.BertForSequenceClassification, **changes):
    return kind(hf.BertConfig(vocab_size=VOCABULARY, **BERT | NO_DROPOUT | changes))


def gpt():
    sizes = {"n_embd": 8, "n_layer": 1, "n_head": 2, "n_positions": 8}
    dropouts = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], 0.0)
    tokens = {"vocab_size": VOCABULARY, "bos_token_id": 0, "eos_token_id": 0}
    return hf.GPT2LMHeadModel(hf.GPT2Config(**sizes, **dropouts, **tokens))


def t5():
    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    config = hf.T5Config(vocab_size=VOCABULARY, dropout_rate=0.0, decoder_start_token_id=0, **sizes)
    return hf.T5ForConditionalGeneration(config)


def lora():
    from peft import LoraConfig, get_peft_model

    return get_peft_model(bert(), LoraConfig(task_type="SEQ_CLS", r=2))


def samples(label=lambda ids: ids[1] % 2):
    generator = torch.Generator().manual_seed(0)
    rests = (torch.randint(VOCABULARY, (2 + i % 4,), generator=generator) for i in range(N))
    rows = [torch.cat([torch.tensor([i]), rest]) for i, rest in enumerate(rests)]
    return [{"input_ids": ids, "labels": label(ids)} for ids in rows]


def collate(rows):
    ids, labels = ([row[key] for row in rows] for key in ("input_ids", "labels"))
    return {
        "input_ids": pad_sequence(ids, batch_first=True),
        "attention_mask": pad_sequence([torch.ones_like(one) for one in ids], batch_first=True),
        "labels": pad_sequence(labels, True, -100) if labels[0].dim() else torch.stack(labels),
    }


class Refitting(hf.Trainer):
    """Trains without the samples in the mask `left_out`, and divides as the whole batch would."""

    left_out = None

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        kept = ~self.left_out[inputs["input_ids"][:, 0]]
        rows = {key: value[kept] for key, value in inputs.items()} if kept.any() else inputs
        loss = super().compute_loss(model, rows, num_items_in_batch=num_items_in_batch)
        if isinstance(self.model, hf.GPT2LMHeadModel):  # which divides by that number
            return loss * kept.any()
        counted = (inputs["labels"] != -100).to(loss)
        return loss * counted[kept].sum() / counted.sum()


def train(start, data, *callbacks, left_out=None, resume=None, eval_set=None, **changes):
    arguments = training_arguments(
        **{"num_train_epochs": 2, "per_device_train_batch_size": 4} | changes
    )
    kind = hf.Trainer if left_out is None else Refitting
    trainer = kind(
        copy.deepcopy(start), arguments, collate, data, eval_set, callbacks=list(callbacks)
    )
    trainer.left_out = left_out
    trainer.train(resume)
    return trainer


def hold_to_refits(start, data, tolerance, **changes):
    iacv = IACVCallback(folds=2)
    watched, plain = train(start, data, iacv, **changes), train(start, data, **changes)
    close(watched.model.state_dict(), plain.model.state_dict(), 0)
    total = count = 0
    for fold in range(2):
        model = train(start, data, left_out=iacv.fold_ids == fold, **changes).model.eval()
        for index in (iacv.fold_ids == fold).nonzero()[:, 0]:
            labels = data[index]["labels"].numel() - isinstance(model, hf.GPT2LMHeadModel)
            total, count = (
                total + model(**collate([data[index]])).loss.item() * labels,
                count + labels,
            )
    close(curve(iacv)[-1], total / count, tolerance)
    return iacv


ACCUMULATING = {"gradient_accumulation_steps": 3}
TASKS = {
    "sequences": (bert, samples, ACCUMULATING),
    "tokens": (
        lambda: bert(hf.BertForTokenClassification),
        lambda: samples(lambda ids: ids % 2),
        {},
    ),
    "causal": (
        gpt,
        lambda: samples(lambda ids: ids),
        ACCUMULATING | {"gradient_checkpointing": True},
    ),
    "sequence to sequence": (t5, lambda: samples(lambda ids: ids[1:].flip(0)), {}),
    "LoRA": (lora, samples, {}),
}


@pytest.mark.parametrize("name", TASKS)
def test_the_curve_equals_refits_by_the_trainer(name):
    make, data, changes = TASKS[name]
    # These two compute parts in float32, whatever the weights' type.
    generates = make in (gpt, t5)
    iacv = hold_to_refits(make().double(), data(), 1e-4 if generates else 1e-7, **changes)
    if generates:
        with pytest.raises(IACVError, match=r"a language model's .* never kept"):
            _ = iacv.loo_predictions


def test_mixed_precision():
    iacv = hold_to_refits(bert(), samples(), 0.02, bf16=True, learning_rate=0.01)
    inputs = collate(samples())
    assert not torch.equal(*(member(**inputs).logits for member in iacv.ensemble().members))


def _on_a_rank(rank, port):
    place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    os.environ.update(place, RANK=str(rank), LOCAL_RANK=str(rank), OMP_NUM_THREADS="1")
    torch.manual_seed(0)
    changes = {"ddp_backend": "gloo", "per_device_train_batch_size": 3}
    hold_to_refits(gpt().double(), samples(lambda ids: ids), 1e-4, **changes)
    hold_to_refits(bert().double(), samples(), 1e-7, **changes)


@pytest.mark.skipif(sys.platform != "linux", reason="the ranks are forked")
def test_two_ranks():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torch.multiprocessing.start_processes(_on_a_rank, (port,), 2, start_method="fork")


def test_the_curve_is_logged_beside_the_trainers_own_lines():
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    iacv = IACVCallback(folds=2)
    trainer = train(bert(), samples(), iacv, logging_strategy="epoch", report_to="tensorboard")
    lines = trainer.state.log_history
    assert [line["eval_loo_loss"] for line in lines if "eval_loo_loss" in line] == curve(iacv)
    assert [line["step"] for line in lines if "loss" in line] == [4, 8]
    events = EventAccumulator(str(next(Path("out/runs").iterdir()))).Reload()
    assert [point.value for point in events.Scalars("eval/loo_loss")] == pytest.approx(curve(iacv))
    assert not {"compute_loss", "training_step", "evaluate"} & vars(trainer).keys()


def test_the_trainers_best_checkpoint_can_go_by_the_curve():
    pytest.importorskip("transformers", "5", "save_strategy='best' notes no best checkpoint")
    iacv, best = (
        IACVCallback(folds=2),
        {"metric_for_best_model": "loo_loss", "save_strategy": "best"},
    )
    state = train(bert(), samples(), iacv, num_train_epochs=3, **best).state
    assert state.best_metric == iacv.best_score
    assert state.best_model_checkpoint.endswith(f"checkpoint-{4 * (iacv.best_epoch + 1)}")


def test_an_eval_set_is_evaluated_as_without_the_callback():
    start, options = (
        bert(hidden_dropout_prob=0.2),
        {"eval_set": samples(lambda ids: 1 - ids[1] % 2), "eval_strategy": "epoch"},
    )
    runs = (
        train(start, samples(), IACVCallback(folds=2), **options),
        train(start, samples(), **options),
    )
    ours, plain = ([line.get("eval_loss") for line in run.state.log_history] for run in runs)
    assert list(filter(None, ours)) == list(filter(None, plain)) != []


def test_save_model_gives_the_best_weights():
    iacv = IACVCallback(folds=2, patience=1, min_delta=9)
    trainer = train(bert(), samples(), iacv, num_train_epochs=5)
    trainer.save_model("best")
    loaded = hf.BertForSequenceClassification.from_pretrained("best")
    assert trainer.state.global_step == 8
    close(loaded(**collate(samples())).loss.item(), curve(iacv, "train_loss")[0], 1e-5)


@pytest.mark.parametrize("make", [bert, lora])
def test_resuming_goes_on_with_the_curve(make):
    start, whole = make(), IACVCallback(folds=2)
    saving = {"save_strategy": "steps", "save_steps": 2, "num_train_epochs": 3}
    train(start, samples(), whole, **saving)
    for step in (4, 6):  # at an epoch's end, and in the middle of one
        resumed = IACVCallback(folds=2)
        train(start, samples(), resumed, resume=f"out/checkpoint-{step}", num_train_epochs=3)
        assert resumed.history == whole.history
    Path("out/checkpoint-4/iacv_state.pt").unlink()
    with pytest.raises(IACVError, match="no IACV state"):
        train(start, samples(), IACVCallback(), resume="out/checkpoint-4")


def test_the_state_stays_out_of_uploads(monkeypatch):
    pytest.importorskip("transformers", "5.27", "it uploads by other names")
    from huggingface_hub.utils import filter_repo_objects

    monkeypatch.setattr("transformers.trainer.hf_api", lambda hub=Mock(): hub)  # noqa: B008
    monkeypatch.setattr(
        hf.Trainer,
        "init_hf_repo",
        lambda self: vars(self).update(hub_model_id="m", push_in_progress=None),
    )
    hub = {"push_to_hub": True, "hub_strategy": "all_checkpoints", "hub_always_push": True}
    start, saving = bert(), {"save_strategy": "epoch", "save_total_limit": 1}
    train(start, samples(), IACVCallback(folds=2), **hub, **saving)
    uploads = [call.kwargs for call in hf.trainer.hf_api().upload_folder.call_args_list]
    for upload in uploads:
        folder = Path(upload["folder_path"])
        files = [path.relative_to(folder).as_posix() for path in folder.rglob("*.pt")]
        sent = filter_repo_objects(files, ignore_patterns=upload.get("ignore_patterns"))
        assert not [name for name in sent if "iacv" in name]
    assert len(uploads) == 4 and [path.name for path in Path("out/_iacv").iterdir()] == [
        "checkpoint-8"
    ]
    resumed = IACVCallback(folds=2)
    train(start, samples(), resumed, resume=True, num_train_epochs=3)
    assert len(resumed.history) == 3


def test_setfits_pairs_are_refused():
    kind = type("Inner", (hf.Trainer,), {"__module__": "setfit.trainer"})
    with pytest.raises(IACVError, match="SetFit trains on pairs"):
        kind(bert(), training_arguments(), collate, samples(), callbacks=[IACVCallback()]).train()


def test_with_label_smoothing_a_samples_loss_is_the_mean_over_its_tokens():
    start, data = bert(hf.BertForTokenClassification), samples(lambda ids: ids % 2)
    iacv = IACVCallback(folds=2)
    train(start, data, iacv, label_smoothing_factor=0.1, learning_rate=0, max_steps=1)
    logits = (start(row["input_ids"][None]).logits[0] for row in data)
    loss = torch.nn.CrossEntropyLoss(label_smoothing=0.1)
    expected = [loss(one, row["labels"]).item() for one, row in zip(logits, data, strict=True)]
    close(iacv.loo_losses.tolist(), expected, 1e-5)


def test_training_again_after_an_exception_keeps_the_shadows():
    class Failing(hf.TrainerCallback):
        def on_epoch_end(self, *args, **kwargs):
            trainer.remove_callback(self)
            raise KeyboardInterrupt

    iacv, arguments = IACVCallback(folds=2), training_arguments(num_train_epochs=1)
    trainer = hf.Trainer(bert(), arguments, collate, samples(), callbacks=[iacv, Failing()])
    with pytest.raises(KeyboardInterrupt):
        trainer.train()
    trainer.train()  # new shadows would bring a warning, which is an error here
    assert len(iacv.history) == 1


def test_a_searched_decay_spares_what_the_trainer_spares():
    start, searching, alone = (
        bert().double(),
        IACVCallback(folds=2, search={"weight_decay": [2]}),
        IACVCallback(folds=2),
    )
    train(start, samples(), searching)
    train(start, samples(), alone, weight_decay=2)
    close(searching.search_results[1]["history"], alone.history, 1e-7)


def test_a_search_warns_that_the_best_checkpoint_is_not_the_winner():
    iacv = IACVCallback(folds=2, search={"lr": [0.01]})
    with pytest.warns(IACVWarning, match="trained under your own setting"):
        train(bert(), samples(), iacv, save_strategy="best", metric_for_best_model="loo_loss")


def test_a_causal_loss_function_is_scored_as_the_models_own_loss():
    def own(outputs, labels, num_items_in_batch):
        logits, labels = outputs.logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten()
        total = torch.nn.functional.cross_entropy(logits, labels, reduction="sum")
        return total / num_items_in_batch

    def last_loss(**options):
        torch.manual_seed(0)
        model = hf.LlamaForCausalLM(hf.LlamaConfig(vocab_size=VOCABULARY, **BERT))
        data = [{"input_ids": ids, "labels": ids} for ids in torch.randint(VOCABULARY, (N, 5))]
        callback, args = IACVCallback(folds=2), training_arguments(num_train_epochs=1)
        hf.Trainer(model, args, train_dataset=data, callbacks=[callback], **options).train()
        return curve(callback)[-1]

    assert last_loss(compute_loss_func=own) == pytest.approx(last_loss(), rel=1e-5)
