"""The runs that made the pickles and the later checkpoints in `tests/fixtures`."""

import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from sklearn.model_selection import KFold, RepeatedKFold
from skorch import NeuralNetClassifier
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader
from torchmetrics.classification import MulticlassAccuracy

from iacv_torch import IACVCallback, IACVTracker
from iacv_torch.integrations import skorch
from tests.front_ends.trainers import WithLoss, training_arguments
from tests.kit import Module, adam, classes, fit

N = 12
PATIENTS = [f"patient {row // 2}" for row in range(N)]


def linear():
    torch.manual_seed(0)
    return nn.Linear(4, 3)


def loader():
    return DataLoader(classes(N), 6)


def lightning_run(patience=2, ckpt_path=None):
    """The second evaluation is the best."""
    module, metrics = Module(linear(), optimizer=adam), {"accuracy": MulticlassAccuracy(3)}
    stopping = {"patience": patience, "min_delta": 9, "warmup": 1}
    callback = IACVCallback(folds=2, groups=PATIENTS, metrics=metrics, **stopping)
    options = {"epochs": 9, "ckpt_path": ckpt_path, "enable_checkpointing": True}
    saver = ModelCheckpoint(f"memory://patience_{patience}", enable_version_counter=False)
    return module, callback, fit(module, loader(), callback, saver, **options)


def search_run():
    callback = IACVCallback(folds=KFold(2), search={"lr": [0.1]})
    fit(Module(linear(), optimizer=adam), loader(), callback)
    return callback


def skorch_run(epochs=2, **arguments):
    callbacks = [("iacv", skorch.IACVCallback(folds=2, groups=PATIENTS, **arguments))]
    options = {"batch_size": 6, "max_epochs": epochs, "train_split": None, "verbose": 0}
    net = NeuralNetClassifier(
        linear(), criterion=nn.CrossEntropyLoss, lr=0.1, callbacks=callbacks, **options
    )
    return net.fit(*(part.numpy() for part in classes(N).tensors))


def tracker_run():
    net = linear()
    optimizer = torch.optim.SGD(net.parameters(), 0.1)
    tracker = IACVTracker(net, optimizer, step, loader(), folds=2)
    for batch in tracker.batches():
        optimizer.zero_grad()
        tracker.step(batch).backward()
        optimizer.step()
    tracker.evaluate()
    tracker.finish()
    return tracker


def step(net, batch):
    return F.cross_entropy(net(batch[0]), batch[1])


def huggingface_run(epochs, resume=None):
    options = {"num_train_epochs": epochs, "lr_scheduler_type": "constant"}
    arguments = training_arguments(save_strategy="epoch", **options)
    from transformers import Trainer

    from iacv_torch.integrations import huggingface

    callback = huggingface.IACVCallback(folds=2)
    samples = [{"x": x, "y": y, "keep": 1.0} for x, y in classes(N)]
    Trainer(WithLoss(linear()), arguments, None, samples, callbacks=[callback]).train(resume)
    return callback


def repeated_run():
    folds = RepeatedKFold(n_splits=2, n_repeats=2, random_state=0)
    callback = IACVCallback(
        folds=folds, metrics={"accuracy": MulticlassAccuracy(3)}, embed_state=True
    )
    fit(Module(linear(), optimizer=adam), loader(), callback)
    return callback
