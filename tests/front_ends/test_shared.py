"""What holds for every front end."""

import copy

import pytest
import pytorch_lightning as pl
import torch
from sklearn.model_selection import RepeatedKFold
from skorch import NeuralNetClassifier
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset
from torchmetrics.classification import MulticlassAccuracy

from iacv_torch import IACVCallback, IACVError, IACVTracker
from iacv_torch.integrations import skorch
from tests.front_ends import trainers
from tests.kit import QUIET, classes, close, curve, mlp

every = pytest.mark.parametrize("trainer", trainers.TRAINERS)
N = 22


def trained(trainer, start, epochs, settings=None, keep=None, **options):
    """A copy of `start` after training, and the front end."""
    net, keep = copy.deepcopy(start), torch.ones(N) if keep is None else keep
    torch.manual_seed(3)
    return net, trainer(net, TensorDataset(*classes(N).tensors, keep), epochs, settings, **options)


@every
@pytest.mark.usefixtures("float64")
def test_the_curve_equals_refits_by_the_same_trainer(trainer):
    start, (x, y), expected = mlp(), classes(N).tensors, torch.empty(N)
    runs = [trained(trainer, start, 2, {"method": m, "folds": 2})[1] for m in ("exact", "refit")]
    for fold in range(2):
        held = runs[0].fold_ids == fold
        net, _ = trained(trainer, start, 2, keep=(~held).double())
        expected[held] = F.cross_entropy(net(x), y, reduction="none").detach()[held]
    for run in runs:
        close(run.loo_losses, expected, 1e-7)
        assert [row["epoch"] for row in run.history] == [0, 1]


@every
@pytest.mark.usefixtures("float64")
def test_a_search_ends_on_the_weights_of_a_fit_with_the_winning_setting(trainer, monkeypatch):
    start, settings = mlp(), {"folds": 2, "patience": 9, "method": "exact"}
    monkeypatch.setattr(trainers, "LR", 1e-5)
    net, run = trained(trainer, start, 2, settings | {"search": {"lr": [0.02]}})
    monkeypatch.setattr(trainers, "LR", 0.02)
    expected, alone = trained(trainer, start, 2, settings)
    assert run.best_params == {"lr": 0.02}
    close(run.search_results[1]["history"], alone.history, 1e-7)
    close(net.state_dict(), expected.state_dict(), 1e-7)


@every
def test_the_real_run_is_bit_identical(trainer):
    start = mlp(4, 3, nn.BatchNorm1d(6), nn.Dropout(0.3))
    plain, random_state = trained(trainer, start, 2)[0], torch.get_rng_state()
    net, run = trained(trainer, start, 2, {"folds": 2})
    close(net.state_dict(), plain.state_dict(), 0)
    assert torch.equal(torch.get_rng_state(), random_state) and len(run.history) == 2


@every
def test_patience_stops_on_the_best_weights_and_the_results_are_there(trainer):
    metrics = {"accuracy": MulticlassAccuracy(3)}
    settings = {"folds": 2, "patience": 2, "min_delta": 9, "metrics": metrics, "method": "refit"}
    net, run = trained(trainer, mlp(), 9, settings)
    x, y = classes(N).tensors
    assert (len(run.history), run.best_epoch) == (3, 0) and "has not improved" in run.summary()
    close(F.cross_entropy(net(x), y).item(), curve(run, "train_loss")[0], 1e-5)
    assert run.estimate().low < run.best_score and "loo_accuracy" in run.history[0]
    assert run.calibrate(run.ensemble()(x)).shape == (N, 3)


@pytest.mark.parametrize(
    ("trainer", "options"),
    [
        (trainers.accelerate, {"mixed_precision": "bf16"}),
        (trainers.fabric, {"precision": "bf16-mixed"}),
    ],
)
def test_mixed_precision_in_a_loop(trainer, options):
    start = mlp()
    net, run = trained(trainer, start, 2, {"folds": 2}, **options)
    close(net.state_dict(), trained(trainer, start, 2, **options)[0].state_dict(), 0)
    held, (x, y) = run.fold_ids == 0, classes(N).tensors
    refit, _ = trained(trainer, start, 2, keep=(~held).float(), **options)
    close(run.loo_losses[held], F.cross_entropy(refit(x), y, reduction="none").detach()[held], 0.03)
    assert not torch.equal(*(member(x) for member in run.ensemble().members))


def test_lightning_names_the_right_import():
    pytest.importorskip("pytorch_lightning", "2.6")  # 2.2 raises before it asks a callback anything
    with pytest.raises(IACVError, match="from iacv_torch import IACVCallback"):
        pl.Trainer(**QUIET, callbacks=[skorch.IACVCallback()])


def test_the_wrong_trainer_names_the_right_import():
    with pytest.raises(IACVError, match=r"from iacv_torch\.integrations\.skorch import"):
        NeuralNetClassifier(mlp(), callbacks=[IACVCallback()]).initialize()
    arguments = trainers.training_arguments()
    from transformers import Trainer

    with pytest.raises(IACVError, match=r"from iacv_torch\.integrations\.huggingface import"):
        Trainer(mlp(), arguments, callbacks=[IACVCallback()])
    trainer = Trainer(mlp(), arguments, train_dataset=[{"input": torch.ones(4)}])
    trainer.add_callback(IACVCallback())
    with pytest.raises(IACVError, match=r"from iacv_torch\.integrations\.huggingface import"):
        trainer.train()


def test_an_optimizer_wrapper_is_refused():
    class Wrapper(torch.optim.Optimizer):
        def __init__(self, inner):
            self.param_groups, self.state = inner.param_groups, inner.state

    net = mlp()
    wrapper, loader = Wrapper(torch.optim.SGD(net.parameters())), trainers.loader_of(classes())
    with pytest.raises(IACVError, match="Use the optimizer that it wraps"):
        IACVTracker(net, wrapper, trainers.step, loader)


@every
@pytest.mark.usefixtures("float64")
def test_repeated_folds_and_their_shadows_answer_as_refits_by_the_same_trainer(trainer):
    start, x = mlp(), classes(N).tensors[0]
    folds = RepeatedKFold(n_splits=2, n_repeats=2, random_state=0)
    net, run = trained(trainer, start, 2, {"folds": folds})
    refit, _ = trained(trainer, start, 2, keep=(run.fold_ids[1] != 3).double())
    changes = run.influence(lambda m: getattr(m, "net", m)(x))
    close(changes[3], (refit(x) - net(x)).detach(), 1e-7)
    close(run.fold_scores().mean().item(), curve(run)[-1], 1e-7)
