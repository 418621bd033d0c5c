"""Layers and step habits: exact shadows against refits, and the other rules near them."""

import copy
from collections import OrderedDict

import pytest
import pytorch_lightning as pl
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations, rnn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset
from transformers import BertConfig, BertForSequenceClassification

from iacv_torch import IACVCallback, IACVError
from iacv_torch.trace import reader
from tests.kit import Module, adam, classes, close, curve, fit, mlp, shuffled, watched
from tests.oracle import check_against_refits, entropies, mean_of

pytestmark = pytest.mark.usefixtures("float64")


class Net(nn.Module):
    def __init__(self, formula, **parts):
        super().__init__()
        self.formula = formula
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.formula(self, x)


def words(n=8):
    return TensorDataset(torch.randint(7, (n, 5)), torch.randint(3, (n,)))


def tied():
    net = Net(
        lambda m, x: m.out(m.table(x).mean(1).tanh()), table=nn.Embedding(7, 3), out=nn.Linear(3, 7)
    )
    net.out.weight = net.table.weight
    return net


def recurrent(kind, **options):
    layer = kind(4, 3, num_layers=2, dropout=0.2, batch_first=True, **options)
    return Net(lambda m, x: m.layer(x)[0][:, -1, :3], layer=layer)


def packed(net, x):
    lengths = 1 + (x[:, 1:, 0] > 0).sum(1)
    sequence = rnn.pack_padded_sequence(x, lengths, batch_first=True, enforce_sorted=False)
    outputs, last = net.layer(sequence)
    return last[0] + rnn.pad_packed_sequence(outputs, batch_first=True)[0].sum(1)


def attention():
    layer = nn.TransformerEncoderLayer(4, 2, 6, dropout=0.2, batch_first=True)
    return Net(
        lambda m, x: m.out(m.layer(x, src_key_padding_mask=x[..., 0] > 1.2)[:, 0]),
        layer=layer,
        out=nn.Linear(4, 3),
    )


def convolutions():
    return nn.Sequential(
        *(nn.Conv2d(1, 4, 3, padding=1, padding_mode="reflect"), nn.BatchNorm2d(4), nn.ReLU(True)),
        *(nn.MaxPool2d(2), nn.Dropout2d(0.2), nn.Upsample(scale_factor=2), nn.GroupNorm(2, 4)),
        *(nn.ConvTranspose2d(4, 2, 2), nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(8, 3)),
    )


def lora():
    parts = {
        "base": nn.Linear(4, 5),
        "down": nn.Linear(4, 2),
        "up": nn.Linear(2, 5),
        "out": nn.Linear(5, 3),
    }
    net = Net(lambda m, x: m.out(F.gelu(m.base(x) + m.up(m.down(x)))), **parts)
    net.base.requires_grad_(False), net.out.requires_grad_(False)
    return net


def in_place(net, x):
    hidden = net.first(x)
    hidden[:, :2] *= 2
    hidden += x
    hidden[x > 1] = 0
    return net.out(hidden.tanh_())


def two(formula):
    return lambda: Net(formula, first=nn.Linear(4, 4), out=nn.Linear(4, 3), unused=nn.Linear(1, 1))


def sequences():
    return classes(8, (4, 4))


MODELS = {
    "dropout": (lambda: mlp(4, 3, nn.Dropout(0.4)), classes),
    "batch norm": (lambda: mlp(4, 3, nn.BatchNorm1d(6)), lambda: classes(12)),
    "cumulative batch norm": (
        lambda: mlp(4, 3, nn.BatchNorm1d(6, momentum=None)),
        lambda: classes(12),
    ),
    "layer norm": (lambda: mlp(4, 3, nn.LayerNorm(6), nn.PReLU()), classes),
    "weight norm": (lambda: mlp(4, 3, parametrizations.weight_norm(nn.Linear(6, 6))), classes),
    "spectral norm": (lambda: mlp(4, 3, parametrizations.spectral_norm(nn.Linear(6, 6))), classes),
    "older spectral norm": (lambda: mlp(4, 3, nn.utils.spectral_norm(nn.Linear(6, 6))), classes),
    "embedding": (
        lambda: nn.Sequential(nn.Embedding(7, 2, padding_idx=0), nn.Flatten(), mlp(10)),
        words,
    ),
    "tied": (tied, words),
    "convolutions": (convolutions, lambda: classes(8, (1, 4, 4))),
    "attention": (attention, sequences),
    "lstm": (lambda: recurrent(nn.LSTM), sequences),
    "gru": (lambda: recurrent(nn.GRU, bidirectional=True), sequences),
    "packed": (lambda: Net(packed, layer=nn.GRU(4, 3)), sequences),
    "lora": (lora, classes),
    "in place": (two(in_place), classes),
    "noise": (
        two(lambda m, x: m.out((h := m.first(x)) + m.training * h.exp() * torch.randn_like(h))),
        classes,
    ),
    "checkpointed": (
        two(lambda m, x: m.out(checkpoint(m.first, x, use_reentrant=False).tanh())),
        classes,
    ),
}


def momentum(module):
    return torch.optim.SGD(module.parameters(), 0.05, momentum=0.5)


@pytest.mark.parametrize("name", MODELS)
def test_exact_shadows_equal_refits(name):
    make, data = MODELS[name]
    module = Module(make(), optimizer=momentum)
    check_against_refits(
        module, shuffled(data()), mean_of(entropies), entropies, settings={"folds": 3}
    )


@pytest.mark.parametrize("name", MODELS)
def test_approximate_rules_are_right_to_first_order(name):
    """In small steps the shadows stay near the real weights, where all the rules must agree."""
    make, data = MODELS[name]
    start = Module(make(), optimizer=lambda m: torch.optim.SGD(m.parameters(), 1e-5))
    dataset, offsets = data(), {}
    for method in ("exact", "linearized", "hessian"):
        torch.manual_seed(0)
        module = copy.deepcopy(start)
        shadows = watched(module, shuffled(dataset), 1, method=method, folds=3).shadow_parameters()
        offsets[method] = torch.cat(
            [(w - module.get_parameter(n)).flatten() for n, w in shadows.items()]
        )
    for method in ("linearized", "hessian"):
        assert (offsets[method] - offsets["exact"]).norm() < 1e-3 * offsets["exact"].norm()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nn.Sequential(nn.Embedding(7, 3), nn.Flatten(), nn.LazyLinear(3)), "lazy layer"),
        (lambda: torch.jit.script(nn.Embedding(7, 3)), "TorchScript"),
        (lambda: nn.Sequential(nn.Embedding(7, 3, max_norm=0.1), nn.Flatten()), "in place"),
    ],
)
def test_refused_layers(make, message):
    with pytest.raises(IACVError, match=message):
        watched(Module(make()), shuffled(words()), method="exact")


@pytest.mark.filterwarnings("ignore:.*in eval mode at the start.*")
@pytest.mark.parametrize("how", ["requires_grad", "no_grad", "omitted"])
def test_frozen_backbone_runs_once_for_each_batch(how):
    backbone = mlp(4, 5, nn.BatchNorm1d(6), nn.Dropout(0.2)).requires_grad_(how != "requires_grad")
    backbone[1].eval()

    def forward(net, x):
        with torch.set_grad_enabled(how != "no_grad"):
            features = net.backbone(x)
        return net.head(F.dropout(features, 0.2, net.training))

    def make():
        net = Net(forward, backbone=copy.deepcopy(backbone), head=nn.Linear(5, 3))
        return Module(net, optimizer=lambda m: adam(m.net.head if how == "omitted" else m))

    callback = check_against_refits(make(), shuffled(classes(12)), mean_of(entropies), entropies)
    assert set(callback.shadow_parameters()) == {"net.head.weight", "net.head.bias"}

    def passes(steps):
        with torch.profiler.profile() as profile:
            watched(make(), shuffled(classes(40)), 1, {"limit_train_batches": steps}, folds=4)
        events = profile.profiler.kineto_results.events()  # `profile.events()` takes seconds
        return sum(event.name() == "aten::tanh" for event in events)

    assert passes(9) - passes(4) == 5


@pytest.mark.parametrize("how", ["requires_grad", "new group", "no_grad"])
def test_layers_unfrozen_in_the_middle(how):
    def unfreeze(module, optimizer, epoch):
        module.net.thawed = epoch >= 1
        if epoch == 1:
            module.net.first.requires_grad_(True)
            if how == "new group":
                optimizer.add_param_group({"params": module.net.first.parameters(), "lr": 0.01})

    def forward(net, x):
        with torch.set_grad_enabled(net.thawed):
            hidden = net.first(x)
        return net.out(hidden.tanh())

    net = two(forward)()
    net.first.requires_grad_(how == "no_grad")
    module = Module(net, optimizer=lambda m: adam(m.net.out if how == "new group" else m))
    hook = pl.callbacks.LambdaCallback(
        on_train_epoch_start=lambda t, m: unfreeze(m, t.optimizers[0], t.current_epoch)
    )
    check_against_refits(
        module,
        shuffled(classes(9)),
        mean_of(entropies),
        entropies,
        epochs=3,
        callbacks=[hook],
        on_epoch=unfreeze,
    )


def test_auto_leaves_the_hessian_rule_when_a_linear_head_becomes_a_network():
    start = Module(mlp(), optimizer=adam)
    start.net[0].requires_grad_(False)
    hook = pl.callbacks.LambdaCallback(
        on_train_epoch_start=lambda t, m: m.requires_grad_() if t.current_epoch else None
    )

    def shadows(method):
        # After one full batch, `hessian` has still given each shadow its true gradient.
        callback, loader = IACVCallback(method=method), DataLoader(classes(120), 120)
        fit(copy.deepcopy(start), loader, hook, callback, epochs=6)
        assert method == "exact" or "hessian rule" in callback.summary()
        return callback.shadow_parameters()

    close(shadows("auto"), shadows("exact"))


def test_hugging_face_classifier_with_its_own_loss():
    sizes = {
        "hidden_size": 4,
        "num_attention_heads": 2,
        "intermediate_size": 4,
        "num_hidden_layers": 1,
    }
    net = BertForSequenceClassification(BertConfig(vocab_size=7, num_labels=3, **sizes))
    ids, labels = words().tensors
    samples = [
        {"input_ids": row, "attention_mask": (torch.arange(5) < 2 + i % 4).long(), "labels": label}
        for i, (row, label) in enumerate(zip(ids, labels, strict=True))
    ]

    def per_sample(module, batch):
        return F.cross_entropy(module.net(**batch).logits, batch["labels"], reduction="none")

    module = Module(net, lambda m, b: m.net(**b).loss, momentum)
    check_against_refits(
        module, shuffled(samples), mean_of(per_sample), per_sample, settings={"folds": 3}
    )


def test_python_values_branches_and_a_loss_weight_that_changes():
    def per_sample(module, batch):
        x = batch[0] * 2 if module.epoch % 2 and module.training else batch[0]
        weights = torch.from_numpy(batch[1].numpy() + 1.0)
        return entropies(module, (x, batch[1])) * weights * (1 + module.epoch)

    def step(module, batch):
        module.epoch = module.current_epoch
        loss = per_sample(module, batch).mean()
        module.seen.append(loss.item())
        return loss

    module = Module(mlp(), step, momentum)
    module.seen = []
    check_against_refits(module, shuffled(classes(9)), mean_of(per_sample), per_sample, epochs=3)
    assert len(module.seen) == 9


@pytest.mark.filterwarnings("ignore:.*returned `None`.*")
def test_steps_that_return_none():
    def step(module, batch):
        is_skipped = module.training and module.current_epoch % 2
        return None if is_skipped else entropies(module, batch).mean()

    def by_hand(module, batch, keep):
        return None if module.epoch % 2 else mean_of(entropies)(module, batch, keep)

    module = Module(mlp(), step, adam)
    check_against_refits(module, shuffled(classes(9), 3), by_hand, entropies, epochs=3)


def test_an_embedding_bag_equals_refits():
    module, loader = Module(nn.EmbeddingBag(7, 3)), shuffled(words())
    check_against_refits(module, loader, mean_of(entropies), entropies)


def test_padded_batches_keep_a_bounded_number_of_traces(monkeypatch):
    monkeypatch.setattr(reader, "MOST_TRACES", 2)
    held = []

    class Counting(OrderedDict):
        def get(self, key):
            held.append(len(self))
            return super().get(key)

    monkeypatch.setattr(reader, "OrderedDict", Counting)
    samples = [(torch.randn(1 + i, 4), i % 3, i) for i in range(10)]

    def collate(items):
        x, y, index = zip(*items, strict=True)
        return rnn.pad_sequence(x), torch.tensor(y), torch.tensor(index)  # time comes first

    module = Module(Net(lambda m, x: m.out(x.sum(0)), out=mlp()), optimizer=momentum)
    loader = shuffled(samples, 2, collate_fn=collate)
    check_against_refits(module, loader, mean_of(entropies), entropies, indices_of=lambda b: b[2])
    assert len(held) > 5 and max(held) == 2


@pytest.mark.parametrize("whole", [True, False])
def test_compiled_module(whole):
    def run(compiled):
        torch.manual_seed(0)
        module = Module(nn.Sequential(mlp(4, 4).requires_grad_(False), mlp(4, 3, nn.Dropout())))
        if compiled and whole:
            module = torch.compile(module, backend="aot_eager")
        elif compiled:
            module.net = torch.compile(module.net, backend="aot_eager")
        return curve(watched(module, shuffled(classes(12))))

    close(run(compiled=True), run(compiled=False))


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize("size", [1, 0.003])
def test_compiled_code_may_draw_other_masks(seed, precision, size):
    """As Inductor's does on CUDA, whose generator is still freshly seeded at the first step.

    With a head of a small `size`, the masks change the gradient but hardly the loss.
    """

    def other_masks(graph, _):
        return lambda *inputs: (torch.rand(1), graph(*inputs))[1]

    class Seeding(pl.Callback):
        def on_train_batch_start(self, trainer, *_):
            torch.manual_seed(seed + trainer.global_step)

    torch.manual_seed(0)
    torch.compiler.reset()
    torch.set_default_dtype(torch.float32)
    net, iacv = mlp(4, 3, nn.Dropout()), IACVCallback(folds=3)
    net[-1].weight.data *= size
    module = Module(torch.compile(net, backend=other_masks))
    fit(module, DataLoader(classes(12), 6), Seeding(), iacv, precision=precision)
    assert len(iacv.history) == 2 and iacv.loo_losses.isfinite().all()


@pytest.mark.parametrize("method", ["auto", "refit"])
def test_an_error_in_a_checkpointed_block_leaves_no_hooks(method):
    def block(net, x):
        if not torch.backends.cuda.flash_sdp_enabled() or len(x) % 2:
            raise RuntimeError("It needs a fused kernel, and an even batch.")
        return net(x)

    def outcome(*callbacks):
        torch.manual_seed(0)
        net = Net(
            lambda m, x: m.out(checkpoint(block, m.first, x, use_reentrant=False)),
            first=mlp(4, 4),
            out=mlp(),
        )
        fit(module := Module(net), shuffled(classes(24), 8), *callbacks)
        return module.state_dict()

    close(outcome(IACVCallback(method=method, folds=3)), outcome(), 0)


LAYERS = [nn.Tanh, nn.SiLU, nn.Dropout, lambda: nn.LayerNorm(6), lambda: nn.Linear(6, 6)]


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@example(layers=[], reduction="sum", weighted=True, kind=torch.optim.SGD, batch_size=1, folds=2)
@given(
    layers=st.lists(st.sampled_from(LAYERS), max_size=3),
    reduction=st.sampled_from(["mean", "sum"]),
    weighted=st.booleans(),
    kind=st.sampled_from(
        [torch.optim.SGD, torch.optim.AdamW, torch.optim.RMSprop, torch.optim.Adafactor]
    ),
    batch_size=st.integers(1, 8),
    folds=st.integers(2, 7),
)
def test_any_combination_equals_refits(layers, reduction, weighted, kind, batch_size, folds):
    torch.manual_seed(0)
    weights = torch.tensor([0.5, 1.0, 2.0]) if weighted else torch.ones(3)

    def by_hand(module, batch, keep):
        mass = weights[batch[1]]
        return entropies(module, batch) @ (mass * keep) / (mass.sum() if reduction == "mean" else 1)

    module = Module(
        mlp(4, 3, *(layer() for layer in layers)),
        lambda m, b: F.cross_entropy(m.net(b[0]), b[1], weights, reduction=reduction),
        lambda m: kind(m.parameters(), lr=0.01),
    )
    check_against_refits(
        module, shuffled(classes(7), batch_size), by_hand, entropies, settings={"folds": folds}
    )
