"""Memory and loading follow what the job needs."""

import copy
from dataclasses import dataclass
from unittest.mock import Mock

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, TensorDataset
from torchmetrics.classification import MulticlassAccuracy

from iacv_torch import IACVCallback, IACVError
from tests.kit import Module, classes, close, fit, mlp, watched

both = pytest.mark.parametrize("method", ["exact", "refit"])


class Noisy(Dataset):
    def __init__(self, size):
        self.rows, self.spy = classes(size), Mock()

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        self.spy()
        x, y = self.rows[index]
        return x + 0.1 * torch.randn(4), y


@both
def test_a_sample_is_loaded_about_once_more_in_each_epoch(method):
    size, epochs = 1200, 4
    dataset = Noisy(size)
    watched(Module(mlp()), DataLoader(dataset, 50), epochs, method=method, folds=5)
    assert dataset.spy.call_count - size * epochs < 1.5 * size * epochs


@dataclass
class Note:
    seen: list


class Annotated(Dataset):
    """Each sample counts its loads, deep inside a long list."""

    def __init__(self):
        self.rows = classes(12)
        self.notes = [{"loads": 0, "more": (Note([]),)} for _ in range(600)]

    def __len__(self):
        return 12

    def __getitem__(self, index):
        note = self.notes[100 + 30 * index]
        note["loads"] += 1
        note["more"][0].seen.append(index)
        return self.rows[index]


@both
def test_writes_in_the_middle_of_a_long_list_are_undone(method):
    plain, followed = Annotated(), Annotated()
    fit(Module(mlp()), DataLoader(plain, 4), epochs=3)
    watched(Module(mlp()), DataLoader(followed, 4), 3, method=method, folds=2)
    assert followed.notes == plain.notes


def many_classes(samples, count):
    data = TensorDataset(torch.randn(samples, 2), torch.randint(3, (samples,)))
    return Module(nn.Linear(2, count)), DataLoader(data, samples // 10)


@both
def test_metrics_see_predictions_that_are_too_large_to_keep(method):
    module, loader = many_classes(400, 1000)
    settings = {"method": method, "folds": 2, "metrics": MulticlassAccuracy(1000, top_k=3)}
    roomy = watched(copy.deepcopy(module), loader, 1, **settings)
    tight = watched(module, loader, 1, max_memory="16MiB", **settings)
    close(tight.history, roomy.history, 1e-5)
    assert roomy.loo_predictions.shape == (400, 1000)
    with pytest.raises(IACVError, match="too large to keep"):
        tight.calibrate(torch.zeros(1, 1000))


@pytest.mark.parametrize("patience", [None, 5])
def test_a_checkpoint_has_large_predictions_only_for_weights_that_are_restored(patience):
    callback = watched(*many_classes(500, 10_000), 1, method="refit", folds=2, patience=patience)
    assert callback.loo_predictions.nbytes > 16 << 20
    loaded = IACVCallback(patience=patience)
    loaded.load_state_dict(callback.state_dict())
    close(loaded.loo_losses, callback.loo_losses)
    if patience:
        close(loaded.loo_predictions, callback.loo_predictions)
    else:
        with pytest.raises(IACVError, match="too large to keep"):
            loaded.calibrate(torch.zeros(1, 10_000))


def test_a_sample_without_a_finite_loss_costs_the_metrics_only_itself():
    x, y = classes(24).tensors
    module = Module(mlp(), lambda m, b: finite_in_training(m, *b))
    flags = torch.ones(24).index_fill_(0, torch.tensor([5]), torch.nan)
    metric = MulticlassAccuracy(3, average="micro")
    loader = DataLoader(TensorDataset(x, y, flags), 8)
    callback = watched(module, loader, 1, method="refit", folds=2, metrics={"accuracy": metric})
    predictions, scored = callback.loo_predictions, ~flags.isnan()
    assert predictions[5].isnan().all()
    right = (predictions.argmax(1) == y)[scored].float().mean().item()
    close(callback.history[0]["metrics"]["accuracy"], right, 1e-6)


def finite_in_training(module, x, y, flags):
    return nn.functional.cross_entropy(module.net(x if module.training else x * flags[:, None]), y)
