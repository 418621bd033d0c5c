"""Tiny fits under the subclasses of Hugging Face's Trainer. See `frameworks`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from benchmarks.frameworks.refits import BATCH_SIZE, EPOCHS, SAMPLES, Diary, Fitted

WORDS = [f"w{number}" for number in range(20)]
SETTINGS = {
    "output_dir": "out",
    "num_train_epochs": EPOCHS,
    "per_device_train_batch_size": BATCH_SIZE,
    "learning_rate": 0.01,
    "logging_steps": 1,
    "use_cpu": True,
}


def texts() -> list[str]:
    """Sentences of several lengths, so that batches are padded."""
    lengths = torch.randint(3, 9, (SAMPLES,)).tolist()
    return [" ".join(WORDS[i] for i in torch.randint(len(WORDS), (n,))) for n in lengths]


def tokenizer() -> Any:
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import PreTrainedTokenizerFast

    special = {"pad_token": "[PAD]", "eos_token": "[EOS]", "unk_token": "[UNK]"}
    vocabulary = {word: number for number, word in enumerate([*special.values(), *WORDS])}
    words = Tokenizer(models.WordLevel(vocabulary, unk_token="[UNK]"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    return PreTrainedTokenizerFast(tokenizer_object=words, **special)


def sizes() -> dict[str, int]:
    return {
        "vocab_size": len(tokenizer()),
        "hidden_size": 16,
        "intermediate_size": 16,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
    }


def train(trainer: Any, diary: Diary) -> Fitted:
    from transformers import TrainerCallback

    class Begin(TrainerCallback):
        def on_train_begin(self, *_: Any, **given: Any) -> None:
            diary.begin(given["model"], given["optimizer"].optimizer, given["train_dataloader"])

    trainer.add_callback(Begin())
    trainer.train()
    return Fitted(
        lambda batch: trainer.compute_loss(trainer.model, batch),
        clip=trainer.args.max_grad_norm,
        logged=[entry for entry in trainer.state.log_history if "loss" in entry],
    )


def sft(callbacks: list[Any], diary: Diary, **settings: Any) -> Fitted:
    from datasets import Dataset
    from transformers import LlamaConfig, LlamaForCausalLM
    from trl import SFTConfig, SFTTrainer

    trainer = SFTTrainer(
        LlamaForCausalLM(LlamaConfig(**sizes())),
        SFTConfig(**SETTINGS, **settings),
        train_dataset=Dataset.from_dict({"text": texts()}),
        processing_class=tokenizer(),
        callbacks=callbacks,
    )
    model, forward = trainer.model, trainer.model.forward
    fitted = train(trainer, diary)
    model.forward = forward  # without the Trainer's autocast, since scores are taken in float32

    def loss(batch: Any) -> Tensor:
        with torch.autocast("cpu", enabled=trainer.args.bf16 and model.training):
            return trainer.compute_loss(model, batch)

    return replace(fitted, loss=loss, count=lambda batch: (batch["labels"][:, 1:] != -100).sum())


def sft_in_float32(callbacks: list[Any], diary: Diary) -> Fitted:
    return sft(callbacks, diary, bf16=False, gradient_checkpointing=False)


def sentence_pairs(callbacks: list[Any], diary: Diary, classes: int = 0) -> Fitted:
    from datasets import Dataset
    from sentence_transformers import (
        SentenceTransformer,
        SentenceTransformerTrainer,
        SentenceTransformerTrainingArguments,
    )
    from sentence_transformers.sentence_transformer import losses
    from transformers import BertConfig, BertModel

    config = BertConfig(**sizes(), hidden_dropout_prob=0.0, attention_probs_dropout_prob=0.0)
    BertModel(config).save_pretrained("encoder")
    tokenizer().save_pretrained("encoder")
    model = SentenceTransformer("encoder", device="cpu")
    columns: dict[str, list[Any]] = {"anchor": texts(), "positive": texts()}
    if classes:
        columns["label"] = torch.randint(classes, (SAMPLES,)).tolist()
        loss = losses.SoftmaxLoss(model, config.hidden_size, classes)
    else:
        loss = losses.MultipleNegativesRankingLoss(model)
    arguments = SentenceTransformerTrainingArguments(**SETTINGS)
    data = Dataset.from_dict(columns)
    trainer = SentenceTransformerTrainer(model, arguments, data, loss=loss, callbacks=callbacks)
    return train(trainer, diary)


def labelled_pairs(callbacks: list[Any], diary: Diary) -> Fitted:
    return sentence_pairs(callbacks, diary, classes=3)
