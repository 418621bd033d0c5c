"""A head on a frozen sentence encoder, trained on very few texts. Needs `transformers`.

The texts are the first lines of scikit-learn's docstrings, and the label is their subpackage.
"""

import argparse
import inspect

import pytorch_lightning as pl
import torch
from sklearn import datasets, linear_model, metrics, model_selection
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader
from torchmetrics.classification import MulticlassAccuracy
from transformers import AutoModel, AutoTokenizer

from iacv_torch import IACVCallback

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
TOPICS = [datasets, linear_model, metrics, model_selection]


class Classifier(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.encoder = AutoModel.from_pretrained(ENCODER).eval().requires_grad_(False)
        self.head = nn.Linear(self.encoder.config.hidden_size, len(TOPICS))

    def training_step(self, batch, batch_idx):
        mask = batch["attention_mask"]
        tokens = self.encoder(batch["input_ids"], mask).last_hidden_state
        sentences = (tokens * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)
        return F.cross_entropy(self.head(sentences), batch["labels"])

    def configure_optimizers(self):
        return torch.optim.Adam(self.head.parameters(), lr=2e-2)


def collate(samples):
    texts, labels = zip(*samples, strict=True)
    tokens = tokenizer(
        list(texts), padding="max_length", max_length=20, truncation=True, return_tensors="pt"
    )
    return {**tokens, "labels": torch.tensor(labels)}


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=60)
epochs = parser.parse_args().epochs

torch.manual_seed(0)
tokenizer = AutoTokenizer.from_pretrained(ENCODER)
samples = [
    (text.splitlines()[0], label)
    for label, topic in enumerate(TOPICS)
    for name in topic.__all__[:32]
    if name in vars(topic) and (text := inspect.getdoc(getattr(topic, name)))
]

iacv = IACVCallback(patience=5, metrics={"accuracy": MulticlassAccuracy(len(TOPICS))})
trainer = pl.Trainer(max_epochs=epochs, callbacks=[iacv], enable_checkpointing=False)
trainer.fit(Classifier(), DataLoader(samples, batch_size=32, shuffle=True, collate_fn=collate))
iacv.summary()
