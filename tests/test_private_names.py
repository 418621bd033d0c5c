"""What the package assumes about the private parts of torch, torchmetrics and Lightning."""

import lightning.pytorch as unified
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader
from torchmetrics import SumMetric

from iacv_torch import _torch
from iacv_torch.callback import _lightning
from tests.kit import QUIET, Module, classes, fit, mlp, shuffled

aten = torch.ops.aten


def test_operators():
    assert isinstance(aten.add_.Tensor, _torch.Operator)
    assert _torch.schema(aten.add_.Tensor).arguments[0].is_write
    assert _torch.kernel(aten.add.Tensor)(torch.ones(()), torch.ones(())) == 2


def test_plain_kernels_are_what_a_dispatch_mode_sees():
    class Names(_torch.DispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            names.append(str(op))
            return op(*args, **kwargs or {})

    names, x = [], torch.randn(1, 2, 3, 4)
    with _torch.plain_kernels(), Names():
        nn.LSTM(4, 4)(x[0])
        nn.functional.scaled_dot_product_attention(x, x, x)
    assert "aten.bmm.default" in names
    assert not [name for name in names if "mkldnn" in name or "attention" in name]
    assert torch.backends.mkldnn.enabled


def test_weak_map_forgets_freed_tensors():
    table, tensor = _torch.WeakTensorMap(), torch.ones(2)
    table[tensor] = 1
    del tensor
    assert not len(table)


def test_buffer_table():
    layer = nn.BatchNorm1d(2)
    _torch.buffer_table(layer)["running_mean"] = new = torch.ones(2)
    assert layer.running_mean is new


def test_views_are_counted():
    tensor = torch.ones(2, 2)
    assert _torch.has_no_views(tensor) and _torch.owns_memory(tensor)
    assert not _torch.owns_memory(torch.ones(4).share_memory_())
    for make in (torch.Tensor.detach, torch.Tensor.t, torch.Tensor.numpy):
        view = make(tensor)
        assert not _torch.has_no_views(tensor)
        del view


def test_raw_bytes_and_copies():
    tensor = torch.arange(6, dtype=torch.uint8)
    assert _torch.raw_bytes(tensor[2:4]) == bytes([2, 3]) and not _torch.has_raw_bytes(tensor[::2])
    _torch.copy_each([tensor[:1], tensor[1:3]], [torch.tensor([9]), torch.tensor([8.0, 7.0])])
    assert tensor.tolist() == [9, 8, 7, 3, 4, 5]


def test_versions_and_views():
    tensor = torch.ones(2).add_(1)
    assert _torch.version(tensor) == 1 and _torch.is_view(tensor[:1]) and not _torch.is_view(tensor)
    _torch.set_version(tensor, 0)
    assert _torch.version(tensor) == 0


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_script_attributes():
    layer = torch.jit.script(nn.BatchNorm1d(2))
    owner, names = _torch.script_attributes(layer)
    assert {"training", "running_mean", "weight"} <= set(names)
    assert owner.getattr("weight") is _torch.parameter_table(layer)["weight"]


def test_our_hook_runs_first_and_a_copy_has_none():
    optimizer, calls = torch.optim.SGD(mlp().parameters()), []
    optimizer.register_step_post_hook(lambda *_: calls.append("theirs"))
    _torch.register_first_post_hook(optimizer, lambda *_: calls.append("ours"))
    _torch.copy_optimizer(optimizer, {}).step()
    optimizer.step()
    assert calls == ["ours", "theirs"]


def test_rerouted_loader():
    loader = DataLoader(range(4), 2)
    routed = _torch.reroute_loader(
        loader, lambda sampler: list(sampler)[::-1], lambda it: map(sum, it)
    )
    assert (list(routed), len(routed), next(iter(loader)).tolist()) == ([5, 1], 2, [0, 1])


def test_a_silenced_metric_does_not_synchronize():
    metric = SumMetric(distributed_available_fn=lambda: True, dist_sync_fn=lambda *_, **__: 1 / 0)
    _torch.silence_metric(metric)
    metric(2.0)
    assert metric.compute() == 2


def test_eager_only():
    compiled = torch.compile(lambda x: x + torch.compiler.is_compiling(), backend="eager")
    with _torch.eager_only():
        assert compiled(torch.zeros(())) == 0


def test_a_started_iterator_is_handed_on():
    loader = DataLoader(range(4), 2)
    iterator, seed = iter(loader), torch.manual_seed(0).get_state()
    assert _torch.StartedIterator.of(iterator).drawn == 0
    _torch.StartedIterator.of(iterator).hand_to(loader, skipped=1)
    assert iter(loader) is iterator and torch.equal(seed, torch.get_rng_state())
    assert next(iterator).tolist() == [2, 3] and _torch.StartedIterator.of(iterator) is None


def test_lightnings_averaging_and_checkpoints():
    swa = pl.callbacks.StochasticWeightAveraging(0.1, 1)
    trainer = fit(Module(mlp()), shuffled(classes()), swa, epochs=1)
    assert isinstance(_lightning.average_model(swa), Module)
    assert _lightning.swa_function(swa) is swa.avg_fn
    assert "callbacks" in _lightning.dump_checkpoint(trainer, weights_only=False)
    assert "callbacks" not in _lightning.dump_checkpoint(trainer, weights_only=True)


def test_lightning():
    assert set(_lightning.callback_bases()) == {pl.Callback, unified.Callback}
    assert _lightning.sibling(unified.Trainer(**QUIET), "callbacks") is unified.callbacks
    assert _lightning.checkpoint_interval(pl.callbacks.ModelCheckpoint(every_n_train_steps=7)) == 7
    module = Module(mlp())
    trainer = fit(module, shuffled(classes()), epochs=1)
    module.on_before_batch_transfer = lambda batch, index: batch + 1
    module.on_after_batch_transfer = lambda batch, index: batch * 3
    assert _lightning.transferred(trainer, torch.ones(())) == 6
