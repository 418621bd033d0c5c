"""State of any kind and size, in any place, is left as it was, and seen again by a rerun."""

import copy
import random

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, Dataset, WeightedRandomSampler, default_collate

from iacv_torch import IACVCallback
from iacv_torch.sandbox import copies, values, watcher
from iacv_torch.sandbox.randomness import RandomState
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.sandbox.tracked import TrackedModel
from tests.kit import Module, classes, close, cross_entropy, curve, fit, mlp, shuffled, watched
from tests.sandbox.state import KINDS, LARGE, PLACES, hidden


def sandbox_of(module):
    if not list(module.parameters()):
        module.weight = nn.Parameter(torch.ones(1))
    return Sandbox(TrackedModel(module, torch.optim.SGD(module.parameters(), 0.1)))


@pytest.mark.parametrize("kind", KINDS)
def test_reruns_see_what_the_step_saw_and_leave_no_mark(kind):
    for place in PLACES:
        module, unwatched = nn.Module(), hidden(kind, place)
        module.step = hidden(kind, place)
        sandbox = sandbox_of(module)
        for number in range(12):
            start = sandbox.step_state()
            real = module.step()
            assert real == unwatched(), (place, number)
            if number % 4 != 2:
                with sandbox.isolated():
                    for _ in range(2):
                        start.install()
                        assert module.step() == real, (place, number)
            del start
            if number % 5 == 4:
                with sandbox.isolated(), sandbox.evaluating():
                    module.step()


@pytest.mark.parametrize("kind", KINDS)
def test_state_that_wakes_late_is_guarded_in_scoring(kind):
    module, unwatched = nn.Module(), hidden(kind, "closure")
    module.step = hidden(kind, "closure")
    sandbox = sandbox_of(module)
    for _ in range(20):
        sandbox.step_state()
    with sandbox.isolated(), sandbox.evaluating():
        module.step()
    assert module.step() == unwatched()


USERS = ("step", "data set", "collate", "data module", "callback")


@pytest.mark.parametrize("seed", range(8))
def test_any_place_for_state_leaves_the_run_bit_identical(seed):
    chooser = random.Random(seed)
    chosen = {user: (chooser.choice([*KINDS]), chooser.choice([*PLACES])) for user in USERS}

    def run(*callbacks):
        draw, samples = {user: hidden(*where) for user, where in chosen.items()}, classes(12)
        in_step, in_set, in_collate, in_hook, in_callback = draw.values()

        class Samples(Dataset):
            def __len__(self):
                return len(samples)

            def __getitem__(self, index):
                return samples[index][0] + 1e-3 * in_set(), samples[index][1]

        def collate(batch):
            x, y = default_collate(batch)
            return x + 1e-3 * in_collate(), y

        class Data(pl.LightningDataModule):
            def train_dataloader(self):
                return shuffled(Samples(), collate_fn=collate)

            def on_after_batch_transfer(self, batch, _):
                return batch[0] + 1e-3 * in_hook(), batch[1]

        class Holder(pl.Callback):
            def draw(self):
                return in_callback()

        def step(module, batch):
            holder = next(c for c in module.trainer.callbacks if hasattr(c, "draw"))
            return cross_entropy(module, (batch[0] + 0.1 * (in_step() + holder.draw()), batch[1]))

        pl.seed_everything(0)
        module = Module(mlp(), step)
        fit(module, Data(), Holder(), *callbacks)
        return [p.tolist() for p in module.parameters()], [f() for f in draw.values()]

    callback = IACVCallback(folds=3)
    assert run(callback) == run(), chosen
    assert len(callback.history) == 2


def test_a_step_may_reweigh_the_sampler():
    def step(module, batch):
        loss = cross_entropy(module, batch)
        module.trainer.train_dataloader.sampler.weights[int(batch[1][0])] += loss.item()
        return loss

    def weights_after(*callbacks):
        pl.seed_everything(0)
        sampler = WeightedRandomSampler(torch.ones(12), 12)
        fit(Module(mlp(), step), DataLoader(classes(12), 4, sampler=sampler), *callbacks)
        return sampler.weights

    close(weights_after(IACVCallback(folds=3)), weights_after(), 0)


def lerp(teacher, student):
    teacher.lerp_(student, 0.1)


def through_data(teacher, student):
    teacher.data.mul_(0.9).add_(0.1 * student.data)


def rebind(teacher, student):
    teacher.data = 0.9 * teacher.data + 0.1 * student.data


@pytest.mark.parametrize("update", [lerp, through_data, rebind])
def test_a_teacher_is_rewound_and_owned_by_each_shadow(update):
    module = nn.ModuleDict({"student": nn.Linear(300, 300), "other": nn.BatchNorm1d(2)})
    module["teacher"] = nn.Linear(300, 300).requires_grad_(False)
    module.centre, teacher = torch.zeros(2), module["teacher"].weight
    sandbox = sandbox_of(module)
    sandbox.model.track(["student.weight"], [])

    def step():
        with torch.no_grad():
            update(teacher, module["student"].weight)
        module.centre = module.centre + 1

    for _ in range(3):
        before, start = teacher.clone(), sandbox.step_state()
        step()
        after = teacher.clone()
        assert sorted(sandbox.changed_since(start)) == ["centre", "teacher.weight"]
        sandbox.model.track([], sandbox.changed_since(start))
        place = sandbox.model.carried["teacher.weight"]
        assert torch.equal(start.value(place), before)
        with sandbox.isolated():
            start.install()
            sandbox.put(place, own := torch.zeros_like(before))
            step()
            close(teacher.data, 0.1 * module["student"].weight.data, 1e-6)
            assert not own.any()
        assert module["teacher"].weight is teacher and torch.equal(teacher, after)


def test_scoring_leaves_weights_gradients_and_the_optimizer_alone():
    module = nn.Linear(90, 90)
    optimizer = torch.optim.Adam(module.parameters())
    sandbox = Sandbox(TrackedModel(module, optimizer))
    sandbox.model.track(["weight", "bias"], [])

    def step():
        module(torch.ones(90)).square().sum().backward()
        optimizer.step()

    def state():
        return [module.state_dict(), module.weight.grad, optimizer.state_dict()["state"]]

    step()
    before = copy.deepcopy(state())
    with sandbox.isolated(), sandbox.evaluating():
        step()
        optimizer.zero_grad()
    close(state(), before, 0)


@pytest.mark.parametrize("known_before", [False, True])
@pytest.mark.parametrize("names", [("weight", "bias"), ("bias", "weight")])
def test_weights_have_the_optimizers_order_whenever_they_were_tracked(names, known_before):
    module = nn.Linear(2, 2)
    model = TrackedModel(module, torch.optim.SGD([module.bias, module.weight], 0.1))
    for name in names:
        model.track([name], [], known_before)
    assert list(model.weights) == ["bias", "weight"]


def test_installing_leaves_the_weights_to_the_caller():
    module = nn.Linear(2, 2)
    module.kept = module.state_dict()  # it shares their memory
    sandbox = sandbox_of(module)
    for number in range(3):
        start = sandbox.step_state()
        sandbox.model.track(["weight"], [])
        with sandbox.isolated():
            module.weight.data.fill_(number)
            start.install()
            assert (module.weight == number).all()


def test_a_pending_backward_pass_survives_a_rerun():
    module = nn.Linear(2, 2)
    module.register_buffer("scale", torch.ones(2))
    sandbox = sandbox_of(module)

    def step():
        return (module.bias * module.scale.mul_(2)).sum()

    start, loss = sandbox.step_state(), step()
    with sandbox.isolated():
        start.install()
        step()
    loss.backward()
    assert module.bias.grad.tolist() == [2, 2]


LAYERS = {
    "lazy": lambda: nn.Sequential(nn.LazyLinear(3), nn.Dropout(), nn.LazyBatchNorm1d()),
    "scripted": lambda: torch.jit.script(mlp(4, 3, nn.BatchNorm1d(6), nn.Dropout())),
    "traced": lambda: torch.jit.trace(mlp(4, 3, nn.BatchNorm1d(6)), torch.randn(5, 4)),
}


@pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("name", LAYERS)
def test_lazy_layers_and_torchscript(name):
    module, x = nn.Sequential(LAYERS[name]()), torch.randn(8, 4)
    sandbox = sandbox_of(module)
    with sandbox.isolated():
        pass
    start, real = sandbox.step_state(), module(x)
    after = copy.deepcopy(module.state_dict())
    (mean,) = [name for name in sandbox.changed_since(start) if name.endswith("running_mean")]
    place = sandbox.model.state_places()[mean]
    before = start.value(place)
    assert not torch.equal(before, after[mean]) and (name == "traced" or not before.any())
    with sandbox.isolated():
        for _ in range(2):
            start.install()
            assert torch.equal(module(x), real)
            close(module.state_dict(), after, 0)
        sandbox.put(place, before + 5)
    with sandbox.isolated(), sandbox.evaluating():
        assert name == "traced" or torch.equal(module(x), module(x))
    close(module.state_dict(), after, 0)
    assert all(layer.training for layer in module.modules())


def test_a_large_queue_that_the_step_reads_is_tracked():
    queue = torch.zeros(LARGE, 4)

    def step(module, batch):
        queue.mul_(0.5).add_(0.1)
        return cross_entropy(module, (batch[0] + queue[3], batch[1]))

    assert len(watched(Module(mlp(), step), shuffled(classes(12))).history) == 2
    close(queue, torch.full_like(queue, 0.2 * (1 - 0.5**6)), 1e-6)


def test_samples_changed_in_place_are_put_back():
    samples = [{"x": np.ones(4), "y": torch.from_numpy(np.ones(3))} for _ in range(300)]
    with sandbox_of(nn.Module()).isolated(samples):
        samples[150]["x"] *= 2
        samples[151]["y"] *= 2
        samples[152]["x"] = None
    assert all(sample["x"].sum() + sample["y"].sum() == 7 for sample in samples)


def test_a_step_pays_nothing_for_a_long_data_set_or_a_growing_list(monkeypatch):
    module = nn.Linear(2, 2)
    module.outputs, module.samples = [], [(torch.ones(2), 0) for _ in range(2000)]
    sandbox, record_object, made, compared = sandbox_of(module), watcher.record_object, [], []
    changed = values.TensorValues.changed
    for number in range(330):
        if number == 300:
            for home in (watcher, copies):
                monkeypatch.setattr(
                    home, "record_object", lambda *a: made.append(1) or record_object(*a)
                )
            monkeypatch.setattr(
                values.TensorValues, "changed", lambda self: compared.append(1) or changed(self)
            )
        start = sandbox.step_state()
        module.outputs.append({"loss": torch.ones(())})
        with sandbox.isolated():
            start.install()
            module.outputs.append(None)
    assert len(module.outputs) == 330 and len(made) < 30 * 10 and len(compared) < 30 * 100


def test_augmentation_guarded_by_the_trainer_is_off_in_scoring():
    data = classes(12)

    class Shifted(Module):
        def on_after_batch_transfer(self, batch, _):
            return batch[0] + self.trainer.training, batch[1]

    def step(module, batch):
        return cross_entropy(module, (batch[0] * (1 + module.trainer.training), batch[1]))

    module = Shifted(mlp(), step)
    callback = watched(module, DataLoader(data, 4))
    x, y = data.tensors
    close(curve(callback, "train_loss")[-1], F.cross_entropy(module.net(x), y).item(), 1e-6)


def test_numpys_spare_gaussian_is_part_of_the_random_state():
    np.random.seed(0)
    for _ in range(4):
        state, drawn = RandomState(torch.device("cpu")), np.random.randn()
        state.restore()
        assert np.random.randn() == drawn
