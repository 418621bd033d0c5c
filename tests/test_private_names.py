"""What the package assumes about the private parts of torch, torchmetrics and Lightning."""

import inspect
import warnings
from datetime import timedelta
from functools import partial
from unittest.mock import Mock

import lightning.pytorch as unified
import pytest
import pytorch_lightning as pl
import torch
import torch.distributed as dist
import torchmetrics
from torch import nn
from torch.utils.data import DataLoader
from torchmetrics import SumMetric

from iacv_torch import _torch
from iacv_torch.callback import _lightning
from iacv_torch.front_end.patches import Patches
from tests.kit import QUIET, Module, classes, fit, mlp, shuffled

aten = torch.ops.aten


def test_operators():
    assert isinstance(aten.add_.Tensor, _torch.Operator)
    assert _torch.schema(aten.add_.Tensor).arguments[0].is_write
    assert _torch.kernel(aten.add.Tensor)(torch.ones(()), torch.ones(())) == 2


def test_named_operators_are_what_torch_dispatches_to():
    class Operators(_torch.DispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            seen.add(op)
            return op(*args, **kwargs or {})

    seen, x = set(), torch.ones(2, 3, requires_grad=True)
    with Operators():
        loss = x.log_softmax(1).sum()
        loss.backward()
        loss.item()
    assert {_torch.LOG_SOFTMAX_BACKWARD, _torch.READ_SCALAR} <= seen


def test_views_by_shape_take_the_shape_second():
    for op in _torch.VIEWS_BY_SHAPE:
        strides = [[2, 1]] * (len(_torch.schema(op).arguments) - 2)
        assert op(torch.ones(6), [3, 2], *strides).shape == (3, 2)


def test_composite_form():
    linear = _torch.composite_form(aten.linear.default)
    assert linear(torch.ones(1, 3), torch.ones(2, 3)).tolist() == [[3, 3]]
    assert _torch.composite_form(aten.mm.default) is None


def test_call():
    assert _torch.call(lambda: 3) == 3


def test_forward_mode_is_quiet_once_loaded():
    _torch.load_forward_mode()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert torch.func.jvp(torch.exp, (torch.zeros(()),), (torch.ones(()),)) == (1, 1)


def test_vmap_loops_without_a_warning():
    looped, x = torch.vmap(lambda row: torch.histc(row, 2)), torch.randn(2, 3)
    with warnings.catch_warnings(), _torch.without_vmap_warnings():
        warnings.simplefilter("error")
        looped(x)
    with pytest.warns(UserWarning, match="performance drop"):
        looped(x)


def test_autocast_is_seen_and_suspended():
    x = torch.ones(2, 2)
    assert not _torch.any_autocast()
    with torch.autocast("cpu"):
        assert _torch.any_autocast()
        with _torch.without_autocast():
            assert (x @ x).dtype == torch.float32
        assert (x @ x).dtype == torch.bfloat16


def test_present_kernels_come_back_inside_plain_ones():
    usual = _torch.present_kernels()
    with _torch.plain_kernels():
        with usual():
            assert torch.backends.mkldnn.enabled
        assert not torch.backends.mkldnn.enabled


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


def test_a_view_has_the_address_of_its_storage():
    tensor = torch.ones(4)
    assert _torch.address(tensor[2:]) == tensor.data_ptr()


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


def test_pre_hooks_can_be_put_first_and_last():
    optimizer, calls = torch.optim.SGD(mlp().parameters()), []
    last = optimizer.register_step_pre_hook(lambda *_: calls.append("last"))
    optimizer.register_step_pre_hook(lambda *_: calls.append("theirs"))
    _torch.register_first_pre_hook(optimizer, lambda *_: calls.append("first"))
    _torch.make_last_pre_hook(optimizer, last)
    optimizer.step()
    last.remove()
    _torch.make_last_pre_hook(optimizer, last)
    optimizer.step()
    assert calls == ["first", "theirs", "last", "first", "theirs"]


@pytest.fixture
def store():
    """That of a process group with one rank."""
    if not (dist.is_available() and dist.is_gloo_available()):
        pytest.skip("This torch has no gloo.")
    store = dist.FileStore("store", 1)
    dist.init_process_group("gloo", store=store, rank=0, world_size=1)
    yield store
    dist.destroy_process_group()


def test_the_default_store_is_the_one_that_the_group_was_given(store):
    keys = store.num_keys()
    _torch.default_store().set("key", "value")
    assert _torch.default_store().get("key") == b"value" and store.num_keys() == keys + 1


@pytest.mark.usefixtures("store")
@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_public_collectives_call_the_listed_methods_of_a_group(monkeypatch):
    methods, result, own = Mock(), torch.zeros(2), torch.ones(2)
    for name in {*_torch.IN_PLACE_COLLECTIVES, *_torch.GATHERING_COLLECTIVES}:
        if name in vars(dist.ProcessGroup):
            monkeypatch.setattr(dist.ProcessGroup, name, getattr(methods, name))

    def address(value):
        return address(value[0]) if isinstance(value, list) else value.data_ptr()

    def check(names, tensors, function, *arguments):
        methods.reset_mock()
        function(*arguments)
        [(name, passed, _)] = methods.method_calls
        assert name in names
        assert list(map(address, passed[: len(tensors)])) == list(map(address, tensors))

    check(_torch.IN_PLACE_COLLECTIVES, [], dist.barrier)
    for call in [
        (dist.all_reduce, result),
        (dist.all_reduce_coalesced, [result]),
        (dist.reduce, result, 0),
        (dist.broadcast, result, 0),
    ]:
        check(_torch.IN_PLACE_COLLECTIVES, [result], *call)
    for call in [
        (dist.all_gather, [result], own),
        (dist.all_gather_into_tensor, result, own),
        (dist.gather, own, [result]),
        (dist.all_to_all, [result], [own]),
        (dist.all_to_all_single, result, own),
        (dist.reduce_scatter, result, [own]),
        (dist.reduce_scatter_tensor, result, own),
    ]:
        check(_torch.GATHERING_COLLECTIVES, [result, own], *call)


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
    assert not _torch.has_compiled()
    assert compiled(torch.zeros(())) == 1 and _torch.has_compiled()


def test_a_started_iterator_is_handed_on():
    loader = DataLoader(range(4), 2)
    iterator, seed = iter(loader), torch.manual_seed(0).get_state()
    assert _torch.StartedIterator.of(iterator).drawn == 0
    _torch.StartedIterator.of(iterator).hand_to(loader, skipped=1)
    assert iter(loader) is iterator and torch.equal(seed, torch.get_rng_state())
    assert next(iterator).tolist() == [2, 3] and _torch.StartedIterator.of(iterator) is None


def test_a_loaders_iterator_counts_its_batches():
    iterator = iter(DataLoader(range(4), 2))
    assert _torch.is_loader_iterator(type(iterator)) and _torch.batches_yielded(iterator) == 0
    next(iterator)
    assert _torch.batches_yielded(iterator) == 1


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


def test_an_evaluation_loop_runs_its_hooks_and_metrics_inside_what_we_wrap():
    def wrapper(name, method, *arguments):
        inside.append(name)
        method(*arguments)
        inside.pop()

    def note(name):
        return lambda *_: seen.update({name: list(inside)})

    class Noting(torchmetrics.MeanMetric):
        def compute(self):
            note("compute")()
            return super().compute()

    inside, seen, module = [], {}, Module(mlp())
    module.mean = Noting()
    module.validation_step = lambda *_: module.mean.update(1) or module.log("mean", module.mean)
    hooks = {name: note(name) for name in ("on_validation_batch_end", "on_validation_epoch_end")}
    callback = pl.callbacks.LambdaCallback(on_validation_end=note("end"), **hooks)
    trainer = pl.Trainer(**QUIET, callbacks=callback)
    _lightning.wrap_batches(trainer.validate_loop, Patches(), partial(wrapper, "batch"))
    _lightning.wrap_totals(trainer.validate_loop, Patches(), partial(wrapper, "totals"))
    trainer.validate(module, DataLoader(classes(), 4), verbose=False)
    assert seen.pop("on_validation_batch_end") == ["batch"] and not seen.pop("end")
    assert seen == {"compute": ["totals"], "on_validation_epoch_end": ["totals"]}


def test_a_timed_checkpoint_reads_the_metrics_after_our_action():
    def score():
        module.trainer.callback_metrics["score"] = torch.tensor(float(module.global_step))

    module, patches, never = Module(mlp()), Patches(), Mock()
    timed = pl.callbacks.ModelCheckpoint(
        "timed", "{step}", "score", mode="max", train_time_interval=timedelta(microseconds=1)
    )
    untimed = pl.callbacks.ModelCheckpoint("untimed")
    _lightning.before_timed_checkpoint(timed, patches, score)
    _lightning.before_timed_checkpoint(untimed, patches, never)
    fit(module, shuffled(classes()), timed, untimed, epochs=1, enable_checkpointing=True)
    assert timed.best_model_path.endswith(f"step={timed.best_model_score:.0f}.ckpt")
    assert untimed.best_model_path and not never.called


def test_a_trainers_loader_is_replaced_and_restored():
    def swap(trainer, _):
        assert _torch.StartedIterator.of(_lightning.first_iterator(trainer)).drawn == 0
        _lightning.replace_loader(trainer, backwards)

    loader, seen = DataLoader(classes(6), 4), []
    backwards = _torch.reroute_loader(loader, lambda sampler: list(sampler)[::-1], iter)
    hooks = pl.callbacks.LambdaCallback(
        on_train_start=swap,
        on_train_batch_start=lambda trainer, module, batch, index: seen.append(len(batch[0])),
    )
    trainer = fit(Module(mlp()), loader, hooks)
    assert seen == [2, 4, 2, 4] and trainer.train_dataloader is backwards
    _lightning.restore_loader(trainer)
    assert trainer.train_dataloader is loader
    _lightning.restore_loader(pl.Trainer(**QUIET))  # which has no loader yet


def test_clipping_by_norm_calls_its_two_halves(monkeypatch):
    module, weight = torch.nn.utils.clip_grad, nn.Parameter(torch.ones(2))
    halves = {name: Mock() for name in (_torch.TOTAL_NORM, _torch.CLIP_BY_NORM)}
    for name, half in halves.items():
        monkeypatch.setattr(module, name, half)
    weight.grad = torch.ones(2)
    nn.utils.clip_grad_norm_([weight], 0.5, norm_type=3.0)
    assert halves[_torch.TOTAL_NORM].call_args.args[1] == 3.0
    assert halves[_torch.CLIP_BY_NORM].call_args.args[1] == 0.5


def test_an_optimizer_has_hook_tables_once_it_is_initialized():
    assert _torch.has_hook_tables(torch.optim.SGD(mlp().parameters()))
    assert not _torch.has_hook_tables(torch.optim.SGD.__new__(torch.optim.SGD))


def test_final_divisor():
    values = torch.ones(3, requires_grad=True)
    losses = values.mean() / 4, 0.25 * values.mean(), values.sum() / 3, values.mean() / values[0]
    assert list(map(_torch.final_divisor, losses)) == [4, 4, 1, 1]


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.AdamW])
@pytest.mark.parametrize("more", [{}, {"amsgrad": True, "maximize": True}])
def test_the_fused_kernel_takes_adams_step(kind, more):
    ours, theirs = (kind([torch.ones(5)], 0.1, weight_decay=0.3, **more) for _ in range(2))
    (group,), (other,) = ours.param_groups, theirs.param_groups
    (weight,), (expected,) = group["params"], other["params"]
    for number in range(4):
        weight.grad = expected.grad = torch.randn(5)
        theirs.step()
        if number:
            decoupled = kind is torch.optim.AdamW
            _torch.fused_adam_step(group, [weight.grad], [ours.state[weight]], decoupled)
        else:
            ours.step()  # which makes the state
    torch.testing.assert_close(weight, expected)


def test_hugging_faces_trainer_has_the_private_parts_that_we_rely_on():
    trainer = pytest.importorskip("transformers", "4.57").Trainer
    loop = inspect.getsource(trainer._inner_training_loop)
    assert "self._run_epoch(" in loop or "self.get_batch_samples(" in loop
    assert "self._report_to_hp_search(trial, self.state.global_step, metrics)" in inspect.getsource(
        trainer._evaluate
    )
    saving = inspect.getsource(trainer._save_checkpoint)
    first_write = saving.index("self.save_model(output_dir, _internal_call=True)")
    assert first_write < min(map(saving.index, ("save_to_json", "rotate_checkpoints")))


def test_a_bare_step_calls_no_hook():
    weight, hook = torch.ones(2), Mock()
    weight.grad, optimizer = torch.ones(2), torch.optim.SGD([weight], 0.5)
    optimizer.register_step_post_hook(hook)
    _torch.bare_step(optimizer)
    assert weight.tolist() == [0.5, 0.5] and not hook.called


def test_raw_bytes_are_compared_in_place():
    values = torch.tensor([1.0, torch.nan, 1.0, torch.nan, 2.0])
    assert _torch.is_copy(values[:2], values[2:4])
    assert not _torch.is_copy(values[:3], values[2:])


@pytest.mark.parametrize("holds", [True, False])
def test_operations_on_many_tensors(holds):
    tensors = [torch.full((2, 3), torch.nan).T, torch.arange(2), torch.ones(()), torch.ones(0, 3)]
    others, before = [torch.full_like(one, 7) for one in tensors], [one.clone() for one in tensors]
    same = partial(torch.testing.assert_close, equal_nan=True, rtol=0, atol=0)
    same(_torch.where_each(torch.tensor(holds), tensors, others), tensors if holds else others)
    zeros = list(map(torch.zeros_like, tensors))
    same(_torch.where_each(torch.tensor(holds), tensors), tensors if holds else zeros)
    same(tensors, before)
    differences = _torch.subtract_each([torch.tensor([7.0, 9.0])], [torch.ones(2)])
    assert _torch.norm_of_each(_torch.divide_each(differences, 2)) == [5]
