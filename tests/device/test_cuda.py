"""What only a real card shows: cuDNN, Philox, fused kernels, autocast and TF32."""

import copy
from contextlib import nullcontext
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.rnn import pack_padded_sequence
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

from iacv_torch import IACVCallback, IACVError
from tests import oracle
from tests.device.models import MODELS, Recurrent, diverging_search, method_of
from tests.kit import (
    Module,
    adam,
    classes,
    close,
    cross_entropy,
    curve,
    fit,
    mlp,
    shuffled,
    watched,
)

ON_CARD = {"accelerator": "cuda", "devices": 1}
CARD = "cuda"


@pytest.fixture(autouse=True)
def only_on_cuda(request, monkeypatch):
    if request.config.getoption("device") != "cuda":
        pytest.skip("needs a CUDA device")
    monkeypatch.setattr(torch.backends.cudnn, "deterministic", True)  # so that two runs agree


class Packed(Recurrent):
    def forward(self, x):
        lengths = 1 + (x[:, 1:, 0] > 0).sum(1).cpu()
        packed = pack_padded_sequence(x, lengths, batch_first=True, enforce_sorted=False)
        return self.head(self.rnn(packed)[1][0][-1])


class Encoder(nn.Module):
    """Wide enough for the flash and memory-efficient kernels."""

    def __init__(self, dropout=0.1, checkpointed=False):
        super().__init__()
        self.layer = nn.TransformerEncoderLayer(64, 2, 64, dropout, batch_first=True)
        self.head, self.checkpointed = nn.Linear(64, 3), checkpointed

    def forward(self, x):
        x = checkpoint(self.layer, x, use_reentrant=False) if self.checkpointed else self.layer(x)
        return self.head(x.mean(1))


def deep_cnn():
    """Wide enough for cuDNN to use TF32."""
    blocks = (
        nn.Sequential(nn.Conv2d(inputs, 32, 3, padding=1), nn.BatchNorm2d(32), nn.ReLU())
        for inputs in [8] + [32] * 5
    )
    return nn.Sequential(*blocks, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, 3))


def wide_mlp():
    return nn.Sequential(nn.Linear(64, 128), nn.GELU(), nn.Dropout(0.2), nn.Linear(128, 3))


NETS = MODELS | {
    "stacked lstm": (lambda: Recurrent(nn.LSTM, num_layers=2), (5, 2)),
    "packed": (lambda: Packed(nn.LSTM), (5, 2)),
    "encoder": (Encoder, (16, 64)),
    "checkpointed": (partial(Encoder, checkpointed=True), (16, 64)),
    "deep cnn": (deep_cnn, (8, 8, 8)),
    "wide mlp": (wide_mlp, (64,)),
}
WIDE = ["wide mlp", "deep cnn", "encoder", "stacked lstm"]


def task(name, optimizer=adam, samples=24):
    torch.manual_seed(0)
    make, shape = NETS[name]
    return Module(make(), cross_entropy, optimizer), shuffled(classes(samples, shape), 12)


class CardDiary(oracle.Diary):
    """Also notes the state of the card's generator, as a third part of each batch."""

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        super().on_train_batch_start(trainer, module, batch, batch_idx)
        self.steps[-1].batch.append(torch.cuda.get_rng_state())


def held_out_by_refits(start, dataset, steps, fold_ids, method):
    """A traced shadow has the real step's dropout masks. One of `refit` draws its own."""
    spelling = oracle.without_the_fold if method == "refit" else oracle.mean_of

    def weighted(module, batch, keep):
        torch.cuda.set_rng_state(batch[2])
        return spelling(oracle.entropies)(module, batch[:2], keep.to(CARD))

    losses = torch.zeros(len(dataset))
    for fold in fold_ids.unique():
        refit = oracle.refit(start.to(CARD), steps, fold_ids == fold, weighted)
        batch = [part.to(CARD) for part in dataset[fold_ids == fold]]
        losses[fold_ids == fold] = oracle.entropies(refit, batch).detach().cpu()
    return losses


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", NETS)
@pytest.mark.parametrize("method", ["auto", "refit"])
def test_shadows_equal_refits_on_the_card(name, method):
    module, loader = task(name)
    start, find = copy.deepcopy(module), oracle.lookup(loader.dataset)
    iacv, diary = IACVCallback(method=method, folds=3), CardDiary(lambda b: find([b[0].cpu()]))
    fit(module, loader, iacv, diary, **ON_CARD)
    refits = held_out_by_refits(start, loader.dataset, diary.steps, iacv.fold_ids, method_of(iacv))
    close(iacv.loo_losses, refits, 1e-6)


@pytest.mark.parametrize("name", [*WIDE, "checkpointed", "packed"])
@pytest.mark.parametrize("precision", ["32-true", "16-mixed", "bf16-mixed"])
@pytest.mark.parametrize("method", ["auto", "refit"])
def test_watching_changes_nothing(name, precision, method):
    def outcome(*callbacks):
        module, loader = task(name)
        fit(module, loader, *callbacks, epochs=3, precision=precision, **ON_CARD)
        return module.state_dict(), torch.get_rng_state(), torch.cuda.get_rng_state()

    close(outcome(iacv := IACVCallback(method=method, folds=3)), outcome(), 0)
    assert len(iacv.history) == 3 and iacv.loo_losses.isfinite().all()


def slow_sgd(module):
    return torch.optim.SGD(module.parameters(), 0.02, momentum=0.5)


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("name", WIDE)
@pytest.mark.parametrize("method", ["auto", "refit"])
@pytest.mark.parametrize("precision", ["32-true", "16-mixed", "bf16-mixed"])
def test_rounding_changes_neither_the_engine_nor_the_curve(request, name, method, precision):
    def run(precision):
        module, loader = task(name, slow_sgd)
        for layer in module.modules():  # the masks depend on the type
            layer.__dict__ |= {key: 0.0 for key in ("p", "dropout") if key in vars(layer)}
        options = ON_CARD | {"precision": precision, "gradient_clip_val": 5}
        return watched(module, loader, 3, options, method=method, folds=3)

    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        expected = run("32-true")
    request.getfixturevalue("tf32")
    found = run(precision)
    assert method_of(found) == method_of(expected)
    close(curve(found), curve(expected), 1e-2)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("method", ["exact", "refit"])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("AdamW", {"fused": True}),
        ("Adam", {"capturable": True}),
        ("SGD", {"fused": True, "momentum": 0.9}),
        ("RMSprop", {}),
        ("NAdam", {}),
        ("Adafactor", {}),
    ],
)
def test_optimizers_on_the_card(method, kind, options):
    def run(where, **options):
        module, loader = task("mlp", lambda m: make(m.parameters(), 0.02, **options))
        return curve(watched(module, loader, 3, where, method=method, folds=3))

    make = getattr(torch.optim, kind)
    plain = {key: value for key, value in options.items() if key == "momentum"}
    close(run(ON_CARD, **options), run({}, **plain), 1e-5)


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_a_fused_optimizer_that_unscales_for_itself(method):
    def run(fused):
        module, loader = task("wide mlp", lambda m: torch.optim.AdamW(m.parameters(), fused=fused))
        options = ON_CARD | {"precision": "16-mixed"}
        return curve(watched(module, loader, 4, options, method=method, folds=3))

    close(run(True), run(False), 1e-3)


@pytest.mark.parametrize("cudnn", [True, False])
def test_dropout_inside_an_rnn_is_refused_under_cudnn(cudnn):
    def outcome(*callbacks):
        torch.manual_seed(0)
        module = Module(Recurrent(nn.GRU, num_layers=2, dropout=0.3))
        fit(module, DataLoader(classes(24, (5, 2)), 12), *callbacks, **ON_CARD)
        return module.state_dict()

    refusal = pytest.raises(IACVError, match="cuDNN keeps") if cudnn else nullcontext()
    with torch.backends.cudnn.flags(enabled=cudnn), refusal:
        close(outcome(IACVCallback(folds=3)), outcome(), 0)


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_pinned_batches_from_workers(method):
    def run(**options):
        module, loader = task("cnn")
        loader = DataLoader(loader.dataset, 12, **options)
        return curve(watched(module, loader, 2, ON_CARD, method=method, folds=3))

    close(run(num_workers=2, pin_memory=True), run(), 1e-6)


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_a_setting_that_diverges_trips_no_kernel(method):
    close(diverging_search(ON_CARD, method), diverging_search({}, method), 1e-4)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("method", ["auto", "refit"])
def test_ctc_with_its_lengths_on_the_host(method):
    def step(module, batch):
        x, lengths = batch[0], 1 + (batch[1] > 0).long().cpu()
        scores = module.net(torch.stack([x, -x, x.flip(1)])).log_softmax(2)
        return F.ctc_loss(scores, (x[:, :2] > 0).long() + 1, torch.full((len(x),), 3), lengths)

    def run(where):
        torch.manual_seed(0)
        module, loader = Module(mlp(), step), DataLoader(classes(24), 12)
        return curve(watched(module, loader, 2, where, method=method, folds=3))

    close(run(ON_CARD), run({}), 1e-6)


@pytest.mark.filterwarnings("ignore:TensorFloat32")
def test_a_compiled_net_with_dropout():
    def outcome(*callbacks):
        module, loader = task("wide mlp")
        module.net = torch.compile(module.net)
        fit(module, loader, *callbacks, epochs=3, **ON_CARD)
        return module.state_dict()

    close(outcome(iacv := IACVCallback(folds=3)), outcome(), 0)
    assert len(iacv.history) == 3 and iacv.loo_losses.isfinite().all()
