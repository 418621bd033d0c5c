"""A shadow that leaves nothing out takes the real step, and none depends on what it leaves out."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVError, IACVTracker, IACVWarning
from tests.kit import Module, adam, classes, close, cross_entropy, curve, mlp, numbers, watched
from tests.oracle import check_against_refits, entropies, mean_of

both = pytest.mark.parametrize("method", ["exact", "refit"])


def tracked(make_optimizer, method, trackers=1):
    torch.manual_seed(0)
    model, loader = mlp(), DataLoader(classes(12), 6)
    optimizer = make_optimizer(model)
    step = lambda model, batch: F.cross_entropy(model(batch[0]), batch[1])  # noqa: E731
    for _ in range(trackers):
        tracker = IACVTracker(model, optimizer, step, loader, method=method, folds=3)
    return tracker, optimizer


def epoch(tracker, optimizer):
    for batch in tracker.batches():
        optimizer.zero_grad()
        tracker.step(batch).backward()
        optimizer.step()
    return tracker.evaluate()


EDITS = {
    "cleared": lambda state: state.clear(),
    "halved": lambda state: [one["exp_avg"].data.mul_(0.5) for one in state.values()],
}


@both
@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_of_the_optimizers_state_ends_the_curve(method, edit):
    tracker, optimizer = tracked(adam, method)
    epoch(tracker, optimizer)
    EDITS[edit](optimizer.state)
    with pytest.warns(IACVWarning, match="cleared or edited"):
        assert epoch(tracker, optimizer) is None


@pytest.mark.parametrize("edits", [False, True])
def test_large_weights_are_checked_under_an_optimizer_that_writes_to_its_gradients(edits):
    model, loader = nn.Linear(4, 8192), DataLoader(classes(12), 6)
    optimizer = torch.optim.SGD(model.parameters(), 0.1, 0.9, nesterov=True, foreach=True)
    step = lambda model, batch: F.cross_entropy(model(batch[0]), batch[1])  # noqa: E731
    tracker = IACVTracker(model, optimizer, step, loader, method="refit", folds=3)
    assert epoch(tracker, optimizer)
    if not edits:
        assert epoch(tracker, optimizer)
        return
    model.weight.register_post_accumulate_grad_hook(lambda w: (w.grad[-1].add_(0.1), None)[1])
    with pytest.warns(IACVWarning, match="gradient that the optimizer got for weight"):
        assert epoch(tracker, optimizer) is None


@both
def test_a_late_hook_that_clips_is_refused(method):
    tracker, optimizer = tracked(adam, method)
    weights = optimizer.param_groups[0]["params"]
    optimizer.register_step_pre_hook(lambda *_: nn.utils.clip_grad_value_(weights, 0.01))
    with pytest.raises(IACVError, match="gradient"):
        epoch(tracker, optimizer)


@both
def test_a_small_edit_of_the_gradient_is_refused(method):
    class Editing(Module):
        def on_after_backward(self):
            self.net[0].weight.grad.add_(1e-4)

    with pytest.raises(IACVError, match=r"net\.0\.weight"):
        watched(Editing(mlp()), DataLoader(classes(12), 6), method=method, folds=3)


@both
def test_a_loop_goes_on_after_the_optimizer_has_raised(method, monkeypatch):
    tracker, optimizer = tracked(adam, method)
    epoch(tracker, optimizer)
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setitem(optimizer.param_groups[0], "betas", None)  # it fails before any write
        epoch(tracker, optimizer)
    unbroken = tracked(adam, method, trackers=2)  # as when a notebook's cell is run again
    epoch(*unbroken)
    assert epoch(tracker, optimizer)["loo_loss"] == epoch(*unbroken)["loo_loss"]


def through_a_buffer(module, batch):
    hidden = module.net[0](batch[0]) + module.last[: len(batch[0])].clone()
    if module.training:
        module.last[: len(hidden)] = hidden.detach()
    return F.cross_entropy(module.net[1:](hidden), batch[1])


def through_halves(module, batch):
    x = batch[0]
    if module.training:
        halves = x.view(2, -1, 4)
        x = (halves / halves.std((1, 2), keepdim=True)).flatten(0, 1)
    return cross_entropy(module, (x, batch[1]))


@pytest.mark.parametrize("step", [through_a_buffer, through_halves])
def test_a_shadow_does_not_depend_on_what_it_leaves_out(step):
    start, data, found = Module(mlp(), step), classes(16), []
    start.register_buffer("last", torch.zeros(8, 6))
    for _ in range(2):
        torch.manual_seed(0)
        callback = watched(copy.deepcopy(start), DataLoader(data, 8, shuffle=True), folds=3)
        found.append(callback.shadow_parameters()["net.2.weight"][callback.fold_ids[2]])
        data.tensors[0][2] += 3
    close(*found, 1e-6)  # under SGD a shadow is the real weights plus an offset, which rounds


@pytest.mark.usefixtures("float64")
def test_a_step_that_needs_an_even_batch_equals_refits():
    def in_pairs(module, batch):
        return cross_entropy(module, (batch[0].view(2, -1, 4).flatten(0, 1), batch[1]))

    settings = {"method": "refit", "folds": 3}
    loader = DataLoader(classes(16), 8)
    check_against_refits(
        Module(mlp(), in_pairs), loader, mean_of(entropies), entropies, settings=settings
    )


def test_rows_with_roles_by_their_place_are_refused():
    def step(module, batch):
        return cross_entropy(module, (batch[0][:3], batch[1][:3]))

    with pytest.raises(IACVError, match="reordered"):
        watched(Module(mlp(), step), DataLoader(classes(24), 6), folds=2)
    assert watched(Module(mlp(), step), DataLoader(classes(24), 6, shuffle=True), folds=2).history


def test_a_loss_on_sorted_rows_has_no_roles():
    def cox(module, batch):
        risks = module.net(batch[0])[:, 0]
        return (risks.logcumsumexp(0) - risks).mean()

    assert watched(Module(mlp(), cox), DataLoader(classes(48), 16), 7, folds=2).history[6:]


@pytest.mark.parametrize("method", ["hessian", "linearized", "exact"])
@pytest.mark.parametrize(
    "pooled", [lambda x, y: x - x.mean(0), lambda x, y: x / x.abs().max(), lambda x, y: x * y.sum()]
)
def test_a_named_rule_refuses_statistics_of_the_batch(pooled, method):
    def step(module, batch):
        return cross_entropy(module, (pooled(*batch) if module.training else batch[0], batch[1]))

    with pytest.raises(IACVError, match='method="refit"'):
        watched(Module(mlp(), step), DataLoader(classes(24), 8), folds=2, method=method)


def test_one_label_that_is_nan_costs_one_sample():
    def step(module, batch):
        loss = F.mse_loss(module.net(batch[0])[:, 0], batch[1])
        return None if loss.isnan() else loss

    x, y = numbers(40).tensors
    y[25] = torch.nan
    callback = watched(Module(mlp(4, 1), step), DataLoader(TensorDataset(x, y), 10), folds=2)
    assert callback.loo_losses.isnan().nonzero().tolist() == [[25]]
    assert "1 of the samples" in str(callback.summary())


@both
def test_a_step_that_calls_train_is_scored_in_eval_mode(method):
    def step(module, batch):
        return cross_entropy(module.train(), batch)

    curves = []
    for one in (step, cross_entropy):
        torch.manual_seed(0)
        module = Module(mlp(4, 3, nn.Dropout()), one)
        curves.append(curve(watched(module, DataLoader(classes(12), 6), method=method, folds=3)))
    assert curves[0] == curves[1]


@pytest.mark.usefixtures("float64")
def test_a_graph_that_is_kept_only_in_training():
    def with_forces(always):
        def step(module, batch):
            x = batch[0].clone().requires_grad_()
            energy = module.net(x)[:, 0]
            (force,) = torch.autograd.grad(energy.sum(), x, create_graph=always or module.training)
            return F.mse_loss(energy, batch[1]) + F.mse_loss(force, batch[0])

        torch.manual_seed(0)
        return curve(watched(Module(mlp(4, 1), step), DataLoader(numbers(12), 6), folds=3))

    close(with_forces(always=False), with_forces(always=True))


def test_a_lack_of_memory_is_no_zero_gradient():
    def step(module, batch):
        if module.current_epoch and module.training and len(batch[0]) < 6:
            torch.empty(1 << 46)
        return cross_entropy(module, batch)

    with pytest.warns(IACVWarning, match="ran out of memory"):
        watched(Module(mlp(), step), DataLoader(classes(12), 6), method="refit", folds=3)


def test_restoring_gives_the_buffers_of_that_epochs_hooks():
    class Measuring(Module):
        def on_train_epoch_end(self):
            self.size.copy_(self.net[0].weight.detach().norm())

    module = Measuring(mlp(), optimizer=lambda m: torch.optim.Adam(m.parameters(), 0.1))
    module.register_buffer("size", torch.zeros(()))
    callback = watched(module, DataLoader(classes(24), 6), 30, patience=2)
    assert len(callback.history) < 30 and module.size == module.net[0].weight.norm()


class Prototypes(Module):
    """Classifies by each class's running mean, which is updated at the moment named `when`."""

    def __init__(self, when):
        super().__init__(nn.Linear(4, 4))
        self.when = when
        self.register_buffer("means", torch.zeros(3, 4))

    def update(self, batch):
        self.means = self.means.mul(0.5).index_add(0, batch[1], batch[0], alpha=0.1)

    def on_train_batch_start(self, batch, batch_idx):
        if self.when == "hook":
            self.update(batch)

    def training_step(self, batch, batch_idx):
        if self.when == "step" or (self.when == "training" and self.training):
            self.update(batch)
        return F.cross_entropy(self.net(batch[0]) @ self.means.T, batch[1])


@pytest.mark.parametrize("method", ["auto", "refit"])
def test_state_that_has_seen_the_held_out_samples_is_refused(method):
    loader = DataLoader(classes(24), 8)
    assert len(watched(Prototypes("training"), loader, method=method, folds=3).history) == 2
    for when, words in (("hook", "reads means, which all"), ("step", "updates means in eval")):
        with pytest.raises(IACVError, match=words):
            watched(Prototypes(when), loader, method=method, folds=3)
