"""The tracker in a plain PyTorch loop."""

import copy
import io
import re
import subprocess
import sys
from contextlib import nullcontext

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, default_collate

from iacv_torch import IACVError, IACVTracker
from tests.kit import ROOT, Module, adam, classes, close, cross_entropy, mlp, shuffled, watched


def problem():
    torch.manual_seed(0)
    return Module(mlp(4, 3, nn.Dropout(0.1)), optimizer=adam), shuffled(classes(24), 6)


def train(tracker, model, optimizer, epochs):
    for _ in range(epochs):
        for number, batch in enumerate(tracker.batches()):
            (tracker.step(batch, scale=0.5) * 0.5).backward()
            if number % 2:
                nn.utils.clip_grad_norm_(model.parameters(), 0.3)
                optimizer.step()
                optimizer.zero_grad()
        tracker.evaluate()
        if tracker.should_stop:
            break


def start():
    model, loader = problem()
    optimizer = adam(model)
    return (
        IACVTracker(model, optimizer, cross_entropy, loader, patience=3, clip_norm=0.3),
        model,
        optimizer,
    )


def test_a_plain_loop_gets_what_the_callback_gets():
    module, loader = problem()
    callback = watched(
        module, loader, 80, {"accumulate_grad_batches": 2, "gradient_clip_val": 0.3}, patience=3
    )
    tracker, model, optimizer = start()
    train(tracker, model, optimizer, 80)
    tracker.finish()
    assert tracker.history == callback.history and len(tracker.history) < 80
    close(model.state_dict(), module.state_dict(), 0)
    assert len({re.sub("Cost .*", "", run.summary()) for run in (tracker, callback)}) == 1


def test_state_round_trip():
    tracker, model, optimizer = start()
    train(tracker, model, optimizer, 2)
    torch.save([part.state_dict() for part in (model, optimizer, tracker)], file := io.BytesIO())
    random_state = torch.get_rng_state()
    train(tracker, model, optimizer, 2)
    resumed, model, optimizer = start()
    states = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    with pytest.raises(IACVError, match="other weights"):
        start()[0].load_state_dict(states[2])
    for part, state in zip((model, optimizer, resumed), states, strict=True):
        part.load_state_dict(state)
    torch.set_rng_state(random_state)
    train(resumed, model, optimizer, 2)
    assert resumed.history == tracker.history


def test_own_batches_need_their_indices():
    model, dataset = Module(mlp()), classes()
    optimizer = adam(model)
    tracker = IACVTracker(model, optimizer, cross_entropy, DataLoader(dataset, 4))
    with pytest.raises(IACVError, match="pass their indices"):
        tracker.step(dataset[:4])
    with torch.autocast("cpu"):
        tracker.step(dataset[[7, 2]], indices=[7, 2]).backward()
    optimizer.step()
    moved = (tracker.shadow_parameters()["net.2.bias"] - model.net[2].bias).abs().amax(1) > 1e-3
    assert set(moved.nonzero()[:, 0].tolist()) <= {2, 7} and moved.any()


@pytest.mark.parametrize("skipped", [0, 2])
@pytest.mark.parametrize("zeroes_first", [True, False])
def test_an_update_that_a_grad_scaler_skips_never_reaches_the_shadows(skipped, zeroes_first):
    def shadows(overflows):
        model, loader = problem()
        model.net[1].p = 0
        optimizer, scaler = adam(model), torch.amp.GradScaler("cpu")
        tracker = IACVTracker(model, optimizer, cross_entropy, loader)
        for number, batch in enumerate(tracker.batches()):
            if number == skipped and not overflows:
                continue
            if zeroes_first:
                optimizer.zero_grad()
            loss = tracker.step(batch)
            optimizer.zero_grad()
            scaler.scale(loss).backward()
            if number == skipped:
                model.net[0].bias.grad[0] = torch.inf
            scaler.step(optimizer)
            scaler.update()
        return tracker.shadow_parameters()

    close(shadows(True), shadows(False), 1e-6)


def test_several_steps_can_share_one_backward():
    def shadows(shared):
        model, loader = problem()
        tracker = IACVTracker(model, optimizer := adam(model), cross_entropy, loader)
        losses = (tracker.step(batch) for batch in tracker.batches())
        for loss in [sum(losses)] if shared else losses:
            loss.backward()
        optimizer.step()
        return tracker.shadow_parameters()

    close(shadows(True), shadows(False), 1e-6)


ALONE = """
import sys, warnings, torch
from iacv_torch import IACVTracker
model = torch.nn.Linear(2, 2)
optimizer = torch.optim.SGD(model.parameters())
loader = torch.utils.data.DataLoader(torch.randn(4, 2), 4)
warnings.simplefilter("error")
tracker = IACVTracker(model, optimizer, lambda m, x: m(x).square().mean(), loader)
tracker.step(next(tracker.batches())).backward()
optimizer.step()
sys.exit(not tracker.evaluate() or "pytorch_lightning" in sys.modules)
"""


def test_a_new_process_neither_warns_nor_imports_lightning(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    assert subprocess.run([sys.executable, "-c", ALONE]).returncode == 0


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("method", ["exact", "refit"])
def test_a_collate_function_may_work_in_inference_mode(method):
    def step(model, batch):
        return F.cross_entropy(model(batch[0].clone()), batch[1].clone())

    def held_out_loss(collate):
        torch.manual_seed(0)
        model, loader = nn.Linear(4, 3), DataLoader(classes(12), 6, collate_fn=collate)
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        tracker = IACVTracker(model, optimizer, step, loader, method=method, folds=3)
        for batch in tracker.batches():
            optimizer.zero_grad()
            tracker.step(batch).backward()
            optimizer.step()
        return tracker.evaluate()["loo_loss"]

    close(held_out_loss(torch.inference_mode()(default_collate)), held_out_loss(default_collate))


def test_a_loop_that_bypasses_the_trackers_step_is_told_so():
    tracker, model, optimizer = start()
    cross_entropy(model, next(tracker.batches())).backward()
    with pytest.raises(IACVError, match=r"tracker\.step"):
        optimizer.step()


def test_a_loop_that_trains_with_another_optimizer_is_told_so():
    tracker, model, _ = start()
    with pytest.raises(IACVError, match="optimizer never steps"):
        train(tracker, model, adam(model), 2)


def test_clamping_the_weights_within_the_first_update_is_not_another_optimizer():
    tracker, model, _ = start()
    for batch in tracker.batches():
        tracker.step(batch).backward()
        model.net[0].weight.data.clamp_(-0.1, 0.1)
    assert tracker.evaluate() is None


def test_the_users_summary_writer_gets_one_point_for_each_step(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
    from torch.utils.tensorboard import SummaryWriter

    def step(model, batch):
        loss = cross_entropy(model, batch)
        writer.add_scalar("loss", loss.item())
        return loss

    def points(folder):
        return [event.value for event in EventAccumulator(str(folder)).Reload().Scalars("loss")]

    model, loader = problem()
    optimizer, losses = adam(model), []
    with SummaryWriter(tmp_path) as writer:
        tracker = IACVTracker(model, optimizer, step, loader, folds=3)
        for batch in tracker.batches():
            optimizer.zero_grad()
            losses.append(tracker.step(batch))
            losses[-1].backward()
            optimizer.step()
        assert tracker.evaluate()
    assert points(tmp_path) == [loss.item() for loss in losses]


def test_shadows_ignore_casts_that_autocast_has_cached():
    def last_loss(around_update):
        made_early = torch.autocast("cpu", torch.bfloat16)
        model, loader = problem()
        optimizer = adam(model)
        step = made_early(cross_entropy)
        tracker = IACVTracker(model, optimizer, step, loader, folds=3, method="refit")
        for batch in tracker.batches():
            with torch.autocast("cpu", torch.bfloat16) if around_update else nullcontext():
                optimizer.zero_grad()
                tracker.step(batch).backward()
                optimizer.step()
        return tracker.evaluate()["loo_loss"]

    assert last_loss(around_update=True) == last_loss(around_update=False)


def test_a_running_tracker_goes_back_to_its_own_earlier_state():
    tracker, model, optimizer = start()
    train(tracker, model, optimizer, 1)
    parts = model, optimizer, tracker
    states, draws = copy.deepcopy([part.state_dict() for part in parts]), torch.get_rng_state()
    train(tracker, model, optimizer, 2)
    history = list(tracker.history)
    for part, state in zip(parts, states, strict=True):
        part.load_state_dict(state)
    torch.set_rng_state(draws)
    train(tracker, model, optimizer, 2)
    assert len(history) == 3 and tracker.history == history
