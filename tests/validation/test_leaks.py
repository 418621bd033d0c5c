"""`held_out` refuses a validation step that uses what has seen its samples, and no other."""

import copy
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import pytorch_lightning as pl
import scipy.sparse
import torch
from pytorch_lightning.callbacks import LambdaCallback
from sklearn.ensemble import RandomForestRegressor
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader
from torchmetrics import Metric, MetricTracker
from torchmetrics.classification import MulticlassConfusionMatrix

from iacv_torch import IACVCallback, IACVError, held_out
from iacv_torch.checks.holdings import holdings, spread_of
from tests.kit import QUIET, adam, classes, close, curve, fit
from tests.validation.task import (
    N,
    Validated,
    cross_validated,
    loaders,
    logged,
    of_refits,
)

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore:.*sampler has shuffling", "ignore:No .* samples in target"),
]


def test_a_validation_of_a_copy_that_has_seen_the_samples_is_refused():
    class WithAverage(Validated):
        def on_train_batch_end(self, *_):
            for old, new in zip(self.slow.parameters(), self.net.parameters(), strict=True):
                old.lerp_(new.detach(), 0.5)

        def validation_step(self, batch, batch_idx):
            self.log("val_loss", F.cross_entropy(getattr(self, self.used)(batch[0]), batch[1]))

    def attempt(used):
        module = WithAverage(optimizer=lambda m: adam(m.net))
        module.slow, module.used = copy.deepcopy(module.net).requires_grad_(False), used
        cross_validated(module)

    attempt("net")
    with pytest.raises(IACVError, match=r"reads slow\.0\.weight"):
        attempt("slow")


class WithPrototypes(Validated):
    def __init__(self, as_buffer):
        super().__init__()
        if as_buffer:
            self.register_buffer("prototypes", torch.zeros(3, 6))

    def on_validation_epoch_start(self):
        x, y = classes(N).tensors
        self.prototypes = torch.stack([self.net[:2](x[y == label]).mean(0) for label in range(3)])

    def validation_step(self, batch, batch_idx):
        logits = -torch.cdist(self.net[:2](batch[0]), self.prototypes)
        self.log("val_loss", F.cross_entropy(logits, batch[1]))


@pytest.mark.parametrize("as_buffer", [True, False])
def test_prototypes_from_the_real_weights_are_refused(as_buffer):
    with pytest.raises(IACVError, match="reads prototypes"):
        cross_validated(WithPrototypes(as_buffer), epochs=1)
    trainer = fit(module := WithPrototypes(as_buffer), loaders()[0], IACVCallback(folds=3))
    with pytest.raises(IACVError, match="reads prototypes"):
        trainer.validate(module, held_out(loaders()[1]))


class WithBank(Validated):
    """`fill` is called after each training batch, by the step or by a hook."""

    def __init__(self, fill, by_step=False):
        super().__init__()
        self.register_buffer("bank", torch.zeros(9, 3))
        self.grown, self.fill, self.by_step = torch.empty(0, 3), fill, by_step

    def training_step(self, batch, batch_idx):
        if self.by_step:
            self.fill(self, self.net(batch[0]).detach())
        return super().training_step(batch, batch_idx)

    def on_train_batch_end(self, outputs, batch, batch_idx):
        if not self.by_step:
            self.fill(self, self.net(batch[0]).detach())

    def validation_step(self, batch, batch_idx):
        known = torch.cat([self.bank, self.grown])
        self.log("val_loss", torch.cdist(self.net(batch[0]), known).mean())

    test_step = validation_step


def overwrite(module, features):
    module.bank[: len(features)] = features


def append(module, features):
    module.grown = torch.cat([module.grown, features])


@pytest.mark.parametrize("in_the_fit", [True, False])
@pytest.mark.parametrize(("fill", "by_step"), [(overwrite, False), (append, False), (append, True)])
def test_a_bank_of_features_is_refused(fill, by_step, in_the_fit):
    module, (train, val) = WithBank(fill, by_step), loaders()
    with pytest.raises(IACVError, match=r"reads (bank|grown)"):
        val_in_fit = held_out(val) if in_the_fit else None
        trainer = fit(module, train, IACVCallback(folds=3), epochs=1, val=val_in_fit)
        trainer.validate(module, held_out(val))


def test_a_bank_that_grows_from_a_random_start_is_refused():
    module, (train, val) = WithBank(append), loaders()
    module.grown = torch.randn(8, 3)
    with pytest.raises(IACVError, match="reads grown"):
        fit(module, train, IACVCallback(folds=3), epochs=1, val=held_out(val))


@pytest.mark.parametrize("resumed", [False, True])
def test_a_checkpoint_knows_what_the_fits_hooks_have_changed(resumed):
    train, val = loaders()
    fit(WithBank(overwrite), train, IACVCallback(folds=3), epochs=1).save_checkpoint("a.ckpt")
    module = WithBank(lambda *_: None)
    with pytest.raises(IACVError, match="reads bank"):
        if resumed:
            fit(module, train, IACVCallback(folds=3), val=held_out(val), ckpt_path="a.ckpt")
        else:
            trainer = pl.Trainer(callbacks=[IACVCallback(folds=3)], **QUIET)
            trainer.test(module, held_out(val), ckpt_path="a.ckpt")


def test_prototypes_that_are_made_after_the_training_are_refused():
    module = WithPrototypes(as_buffer=False)
    module.on_fit_end = module.on_validation_epoch_start
    module.on_validation_epoch_start = lambda: None
    trainer = fit(module, loaders()[0], IACVCallback(folds=3))
    with pytest.raises(IACVError, match="reads prototypes"):
        trainer.validate(module, held_out(loaders()[1]))


class Tabled(nn.Module):
    """Makes its table for the largest batch so far, as some position codes are made."""

    def __init__(self, only_in_eval):
        super().__init__()
        self.table, self.only_in_eval = torch.empty(0, 6), only_in_eval
        self.register_buffer("given", torch.linspace(-1, 1, 36).view(6, 6))

    def forward(self, x):
        if self.training and self.only_in_eval:
            return x @ self.given
        if len(self.table) < 3 * len(x):
            self.table = torch.arange(18.0 * len(x)).sin().view(-1, 6)
        return x @ self.given + self.table[0]


@pytest.mark.parametrize("only_in_eval", [False, True])
def test_constants_and_tables_are_no_leak(only_in_eval):
    start, without_sanity = Validated(Tabled(only_in_eval)), {"num_sanity_val_steps": 0}
    iacv, trainer = cross_validated(module := copy.deepcopy(start), trainer=without_sanity)
    expected = of_refits(start, iacv.fold_ids, 2)
    close(logged(trainer), expected, 1e-6)
    trainer.save_checkpoint("a.ckpt")
    trainer.validate(module, held_out(loaders()[1]))
    close(logged(trainer), expected, 1e-6)
    trainer = pl.Trainer(callbacks=[IACVCallback(folds=3)], **QUIET)
    for _ in range(2):
        trainer.test(start, held_out(loaders()[1]), ckpt_path="a.ckpt")
        close(logged(trainer), expected, 1e-6)


class Caching(nn.Module):
    """Keeps its scale in eval mode, as LeViT does its attention biases."""

    def __init__(self, learns=True):
        super().__init__()
        self.log_scale, self.cache = nn.Parameter(torch.zeros(6), requires_grad=learns), {}

    def train(self, mode=True):
        self.cache = {}
        return super().train(mode)

    def forward(self, x):
        if self.training or not self.cache:
            self.cache["scale"] = self.log_scale.exp()
        return x * self.cache["scale"]


def test_what_a_layer_keeps_of_one_shadow_is_refused_until_it_is_cleared():
    with pytest.raises(IACVError, match=r"at test_leaks\.py.*in an earlier batch"):
        cross_validated(Validated(Caching()))
    clear = LambdaCallback(on_validation_batch_end=lambda _, module, *__: module.train().eval())
    for start, callbacks in ((Validated(Caching()), [clear]), (Validated(Caching(False)), [])):
        iacv, trainer = cross_validated(copy.deepcopy(start), *callbacks)
        close(logged(trainer), of_refits(start, iacv.fold_ids, 2), 1e-6)


@pytest.mark.filterwarnings("ignore:.*weight_norm. is deprecated")
def test_running_totals_and_recomputed_weights_are_no_leak():
    class Totalling(Validated):
        def validation_step(self, batch, batch_idx):
            logits = self.net(batch[0])
            self.moments += logits.T @ logits
            self.latest = torch.cat([self.latest, logits])[-8:]
            self.log("norm", self.net[0].weight.norm())
            super().validation_step(batch, batch_idx)

    def make():
        module = Totalling(nn.utils.weight_norm(nn.Linear(6, 6)))
        module.register_buffer("moments", torch.zeros(3, 3))
        module.latest = torch.zeros(8, 3)
        return module

    iacv, trainer = cross_validated(make(), epochs=3)
    close(logged(trainer)["val_loss"], curve(iacv)[-1], 1e-6)


class Kept(Validated):
    """A hook calls `keep` with the training features, and the validation step calls `use`."""

    def __init__(self, keep, use):
        super().__init__()
        self.keep, self.use = keep, use

    @torch.no_grad()
    def on_train_batch_end(self, *_):
        self.kept = self.keep(self.net(classes(N).tensors[0]))

    def validation_step(self, batch, batch_idx):
        if not self.trainer.sanity_checking:
            self.log("val_loss", self.use(self, self.net(batch[0])))


def renormalizing(module, features):
    module.kept = F.normalize(module.kept)
    return (features @ module.kept.T).mean()


KEPT = {
    "list": (lambda bank: list(bank.split(13)), lambda m, f: (f @ torch.cat(m.kept).T).mean()),
    "dict": (lambda bank: {"bank": bank}, lambda m, f: (f @ m.kept["bank"].T).mean()),
    "object": (lambda bank: SimpleNamespace(x=bank), lambda m, f: (f @ m.kept.x.T).mean()),
    "array": (lambda bank: bank.numpy(), lambda m, f: (f @ torch.tensor(m.kept).T).mean()),
    "integers": (lambda bank: (99 * bank).char(), lambda m, f: (f @ m.kept.double().T).mean()),
    "codes": (lambda bank: bank.sign(), lambda m, f: (f @ m.kept.T).mean()),
    "replaced": (lambda bank: bank, renormalizing),
    "estimator": (
        lambda bank: KNeighborsClassifier().fit(bank, classes(N).tensors[1]),
        lambda m, f: m.kept.predict_proba(f).max(),
    ),
    "forest": (
        lambda bank: RandomForestRegressor(2).fit(bank, classes(N).tensors[1]),
        lambda m, f: m.kept.predict(f).max(),
    ),
    "neighbours": (
        lambda bank: NearestNeighbors().fit(bank),
        lambda m, f: m.kept.kneighbors(f)[0].max(),
    ),
    "rows": (list, lambda m, f: (f @ torch.stack(m.kept).T).mean()),
}


@pytest.mark.parametrize("name", KEPT)
def test_what_has_learned_is_found_however_it_is_kept(name):
    with pytest.raises(IACVError, match=r"(reads|may use) kept"):
        cross_validated(Kept(*KEPT[name]), epochs=1)


def test_what_never_meets_the_batch_and_a_grid_are_no_leak():
    cross_validated(Kept(lambda bank: bank, lambda m, f: m.net[2](m.kept.repeat(1, 2)).mean()))
    cross_validated(
        Kept(lambda _: torch.linspace(0, 1, 99), lambda m, f: (f[:, :1] * m.kept).mean())
    )


def test_a_bank_that_only_late_first_batches_read_is_refused():
    def use(module, features):
        done = module.trainer.fit_loop.epoch_loop.val_loop.batch_progress.current.completed
        is_read = module.current_epoch == 2 and not done
        return (features @ module.kept.T).mean() if is_read else features.mean()

    with pytest.raises(IACVError, match="reads kept"):
        cross_validated(Kept(lambda bank: bank, use), epochs=3)


@pytest.mark.parametrize("first_epoch", [0, 1, 2])
def test_a_catalogue_that_the_first_batch_encodes_is_refused(first_epoch):
    class TwoTowers(Validated):
        def validation_step(self, batch, batch_idx):
            if self.current_epoch >= first_epoch:
                if not batch_idx:
                    self.items = self.net(torch.tensor(np.eye(4)))
                self.log("val_loss", (self.net(batch[0]) @ self.items.T).mean())

    with pytest.raises(IACVError, match="in an earlier batch"):
        cross_validated(TwoTowers(), epochs=3, trainer={"num_sanity_val_steps": 0})


class TablesByLength(nn.Module):
    def __init__(self):
        super().__init__()
        self.tables = {}

    def forward(self, x):
        if (size := len(x)) not in self.tables:
            self.tables[size] = torch.arange(6.0 * (size + 3)).sin().view(-1, 6)
        return x + self.tables[size][0]


def test_tables_in_a_dict_are_no_leak():
    start = Validated(TablesByLength())
    iacv, trainer = cross_validated(copy.deepcopy(start), epochs=3)
    close(logged(trainer), of_refits(start, iacv.fold_ids, 3), 1e-6)


def test_a_placeholder_of_the_step_vouches_for_nothing_later():
    class Late(WithPrototypes):
        def training_step(self, batch, batch_idx):
            self.prototypes = getattr(self, "prototypes", torch.zeros(3, 6))
            return super().training_step(batch, batch_idx)

    with pytest.raises(IACVError, match="reads prototypes"):
        cross_validated(Late(as_buffer=False), trainer={"num_sanity_val_steps": 0})


def test_a_second_fit_does_not_trust_what_the_first_has_made():
    module, iacv, (train, val) = Kept(*KEPT["dict"]), IACVCallback(folds=3), loaders()
    fit(module, train, iacv, epochs=1)
    module.on_train_batch_end = lambda *_: None
    with pytest.raises(IACVError, match="reads kept"):
        fit(module, train, iacv, epochs=1, val=held_out(val))


@pytest.mark.parametrize("dtype", [torch.float64, torch.bool])
def test_inference_mode_confuses_no_constant_with_the_weights(dtype):
    class Masked(nn.Linear):
        def forward(self, x):
            self.cast = getattr(self, "cast", self.mask.type_as(self.weight))
            return x @ (self.weight * self.cast.expand_as(self.weight)).T

    layer = Masked(6, 6, bias=False)
    layer.register_buffer("mask", torch.ones(6, 6).tril().to(dtype))
    iacv = IACVCallback(folds=3)
    trainer = fit(module := Validated(layer), loaders()[0], iacv)
    del layer.cast
    trainer.validate(module, held_out(loaders()[1]))
    close(logged(trainer)["val_loss"], curve(iacv)[-1], 1e-6)


def test_inference_mode_takes_no_suspect_for_a_running_total():
    module = Kept(lambda bank: bank, lambda m, f: (f - m.kept[0].type_as(f).expand_as(f)).mean())
    trainer = fit(module, loaders()[0], IACVCallback(folds=3))
    with pytest.raises(IACVError, match="reads kept"):
        trainer.validate(module, held_out(loaders()[1]))


class Frozen(Validated):
    """Validates by the nearest features of a frozen layer, which the `hook` makes."""

    def __init__(self, hook):
        super().__init__()
        self.net[0].requires_grad_(False)
        self.hook = hook

    def fill(self, hook):
        if hook == self.hook:
            self.bank = self.net[0](classes(N).tensors[0])

    def on_fit_start(self):
        self.fill("on_fit_start")

    def on_train_start(self):
        self.fill("on_train_start")

    def on_validation_start(self):
        self.fill("on_validation_start")

    def validation_step(self, batch, batch_idx):
        if hasattr(self, "bank"):
            self.log("val_loss", torch.cdist(self.net[0](batch[0]), self.bank).min())


@pytest.mark.parametrize("hook", ["on_fit_start", "on_train_start", "on_validation_start"])
def test_a_bank_from_before_the_first_step_is_refused(hook):
    with pytest.raises(IACVError, match="reads bank"):
        cross_validated(Frozen(hook), epochs=1, trainer={"num_sanity_val_steps": 2})


def test_tables_from_the_sanity_check_and_the_summary_are_no_leak():
    start = Validated(TablesByLength(), Tabled(only_in_eval=True))
    module, options = (
        copy.deepcopy(start),
        {"num_sanity_val_steps": 2, "enable_model_summary": True},
    )
    module.example_input_array, module.forward = torch.zeros(2, 4), module.net[:3].forward
    iacv, trainer = cross_validated(module, trainer=options)
    close(logged(trainer), of_refits(start, iacv.fold_ids, 2), 1e-6)


def test_a_few_rows_in_a_long_queue_are_found():
    module = WithBank(lambda m, features: m.bank[500 : 500 + len(features)].copy_(features))
    module.bank = torch.randn(30_000, 3)
    with pytest.raises(IACVError, match="reads bank"):
        cross_validated(module, epochs=1)


GLOBAL = {}


class Keeper(pl.Callback):
    pass


class Data(pl.LightningDataModule):
    def train_dataloader(self):
        return loaders()[0]

    def val_dataloader(self):
        return held_out(loaders()[1])


@pytest.mark.parametrize("home", ["global", "closure", "class", "callback", "datamodule"])
def test_a_bank_outside_the_module_is_refused_and_a_constant_is_not(home):
    class Outside(Validated):
        of_class = {}  # noqa: RUF012

        def store(self):
            callback, data = self.trainer.callbacks[1], self.trainer.datamodule
            stores = GLOBAL, enclosed, self.of_class, callback.held, data.held
            return dict(zip(homes, stores, strict=True))[home]

        def setup(self, stage):
            self.store()["bank"] = torch.randn(9, 3)

        def on_train_batch_end(self, outputs, batch, batch_idx):
            if self.current_epoch == 2:
                self.store()["bank"][: len(batch[0])] = self.net(batch[0]).detach()

        def validation_step(self, batch, batch_idx):
            self.log("val_loss", torch.cdist(self.net(batch[0]), self.store()["bank"]).mean())

    enclosed, homes = {}, ["global", "closure", "class", "callback", "datamodule"]
    callback, data = Keeper(), Data()
    callback.held, data.held = {}, {}
    GLOBAL.clear()
    trainer = pl.Trainer(max_epochs=3, callbacks=[IACVCallback(folds=3), callback], **QUIET)
    with pytest.raises(IACVError, match=r"reads .*\['bank'\]"):
        trainer.fit(Outside(), datamodule=data)
    assert trainer.current_epoch == 2


class Neighbours(Metric):
    """Gathers the features of training and of validation, and compares them at the end."""

    def __init__(self):
        super().__init__()
        self.add_state("known", [])
        self.add_state("new", [])

    def update(self, features, are_known):
        (self.known if are_known else self.new).append(features.detach())

    def compute(self):
        return torch.cdist(torch.cat(self.new), torch.cat(self.known)).min()


class Gathering(Validated):
    def __init__(self, at_end=None):
        super().__init__()
        self.neighbours, self.at_end = Neighbours(), at_end

    def training_step(self, batch, batch_idx):
        self.neighbours.update(self.net(batch[0]), True)
        return super().training_step(batch, batch_idx)

    def validation_step(self, batch, batch_idx):
        self.neighbours.update(self.net(batch[0]), False)
        if not self.at_end:
            self.log("val_loss", self.neighbours)

    def on_validation_epoch_end(self):
        if self.at_end:
            self.log("val_loss", self.at_end(self, torch.cat(self.neighbours.new)))


@pytest.mark.parametrize("limit", [1.0, 1, 4])
@pytest.mark.parametrize("at_end", [None, lambda m, _: m.neighbours.compute().item()])
def test_a_metric_that_compares_with_training_features_is_refused(at_end, limit):
    options = {"num_sanity_val_steps": 0, "limit_val_batches": limit}
    with pytest.raises(IACVError, match=r"reads neighbours\.known\[0\] at test_leaks"):
        cross_validated(Gathering(at_end), epochs=1, trainer=options)


def test_a_hook_that_runs_the_real_weights_on_the_samples_is_refused():
    def probe(trainer, module, outputs, batch, batch_idx):
        module.log("probed", module.net(batch[0]).mean())

    options = {"num_sanity_val_steps": 0}
    with pytest.raises(IACVError, match=r"hook applies the model's weights .* at "):
        cross_validated(Validated(), LambdaCallback(on_validation_batch_end=probe), trainer=options)
    late_head = Gathering(lambda m, features: m.net[2](features.repeat(1, 2)).mean())
    with pytest.raises(IACVError, match="hook applies the model's weights"):
        cross_validated(late_head, trainer=options)


def test_hooks_may_draw_pictures_and_set_numbers_side_by_side():
    def picture(trainer, module, outputs, batch, batch_idx):
        if not batch_idx:
            module.picture = module.net(batch[0]).numpy()

    def gap_and_penalty(module, features):  # neither list is ever cleared
        penalty = sum(weight.square().sum() for weight in module.parameters())
        return features.mean() - torch.cat(module.neighbours.known).mean() + penalty

    module, drawing = Gathering(gap_and_penalty), LambdaCallback(on_validation_batch_end=picture)
    _, trainer = cross_validated(module, drawing, epochs=3, trainer={"num_sanity_val_steps": 0})
    assert trainer.callback_metrics["val_loss"].isfinite()


ROUTES = {
    "all at once": lambda m: m.net(classes(N).tensors[0]),
    "through NumPy": lambda m: m.net(torch.tensor(classes(N).tensors[0].numpy()) / 2),
    "one by one": lambda m: torch.stack([m.net(x) for x, _ in classes(N)]),
    "by the loader": lambda m: torch.cat([m.net(x) for x, _ in m.trainer.val_dataloaders]),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_hook_that_loads_the_samples_for_itself_is_refused_in_any_pass(route):
    class Probing(Validated):
        def on_validation_epoch_end(self):
            self.net(next(iter(self.trainer.val_dataloaders))[0][:1].flip(1))  # a peek
            self.net(torch.randn(N, 4))
            if self.current_epoch == 2:
                self.log("probe", ROUTES[route](self).numpy().mean())

    with pytest.raises(IACVError, match=r"hook applies the model's weights|hook or a loop takes"):
        cross_validated(module := Probing(), epochs=3)
    assert module.current_epoch == 2


def test_a_reference_set_that_holds_the_samples_is_refused():
    class Nearest(Validated):
        def validation_step(self, batch, batch_idx):
            again = torch.tensor(batch[0].tolist())  # which is no reference set
            self.log("val_loss", torch.cdist(self.net(batch[0] + again), self.net(known)).min())

    known = torch.randn(N, 4)
    cross_validated(Nearest(), epochs=1)
    known = classes(N).tensors[0]
    with pytest.raises(IACVError, match="a set that holds its own samples at test_leaks"):
        cross_validated(Nearest(), epochs=1)


def test_a_batch_of_a_tensor_subclass_is_followed():
    class Tagged(torch.Tensor):
        pass

    module = WithPrototypes(as_buffer=True)
    module.on_after_batch_transfer = lambda batch, _: (
        [batch[0].as_subclass(Tagged), batch[1]] if module.trainer.validating else batch
    )
    with pytest.raises(IACVError, match="reads prototypes"):
        cross_validated(module, epochs=1)


@pytest.mark.parametrize("is_filled", [False, True])
@pytest.mark.parametrize("key", ["queue", "bank"])
def test_a_table_vouches_for_no_random_queue_and_for_no_other_key(key, is_filled):
    class Lazy(Validated):
        def training_step(self, batch, batch_idx):
            if "table" not in self.cache:
                self.cache["table"] = torch.arange(27.0).sin().view(9, 3)
                self.cache["queue"] = torch.randn(9, 3)
            return super().training_step(batch, batch_idx)

        def on_validation_start(self):
            if is_filled:
                self.cache[key] = self.net(classes(9).tensors[0])

        def validation_step(self, batch, batch_idx):
            known = torch.cat(list(self.cache.values()))
            self.log("val_loss", torch.cdist(self.net(batch[0]), known).mean())

    module, refusal = Lazy(), pytest.raises(IACVError, match=rf"reads cache\['{key}'\]")
    module.cache = {}
    with refusal if is_filled else nullcontext():
        cross_validated(module, trainer={"num_sanity_val_steps": 0})


@pytest.mark.parametrize("first", [held_out, lambda _: DataLoader(classes(9, seed=2), 4)])
def test_outputs_may_be_pooled_over_loaders(first):
    class Pooling(Validated):
        def validation_step(self, batch, batch_idx, dataloader_idx):
            self.outputs.append(self.net(batch[0]))

        def on_validation_epoch_end(self):
            self.log("pooled", torch.cat(self.outputs).mean())
            self.outputs.clear()

    module, (train, val) = Pooling(), loaders()
    module.outputs = []
    trainer = fit(module, train, IACVCallback(folds=3), val=[first(val), held_out(val)])
    assert trainer.callback_metrics["pooled"].isfinite()


def test_a_metric_may_be_tracked_over_the_epochs():
    class Tracking(Validated):
        def on_validation_epoch_start(self):
            self.tracker.increment()

        def validation_step(self, batch, batch_idx):
            self.tracker.update(self.net(batch[0]), batch[1])

        def on_validation_epoch_end(self):
            self.matrices = self.tracker.compute_all()

    module = Tracking()
    module.tracker = MetricTracker(MulticlassConfusionMatrix(3), maximize=True)
    cross_validated(module, epochs=3, trainer={"num_sanity_val_steps": 0})
    assert module.matrices.sum((1, 2)).tolist() == [N] * 3


def test_sliding_windows_are_read_without_a_copy():
    windows = torch.arange(2e6).unfold(0, 10**6, 1)  # a copy would take terabytes
    step = 1 + windows.numel() // 8
    expected = [sum(divmod(at, 10**6)) for at in range(0, windows.numel(), step)]
    assert spread_of(windows, 8).tolist() == expected


def test_a_hook_may_score_other_samples_with_workers():
    class Testing(Validated):
        def on_validation_epoch_end(self):
            loader = DataLoader(classes(9, seed=2), 4, num_workers=1)
            self.scores = torch.cat([self.net(x) for x, _ in loader])

    cross_validated(module := Testing(), epochs=1, trainer={"num_sanity_val_steps": 0})
    close(module.scores, module.net(classes(9, seed=2).tensors[0]))


def test_few_of_many_nested_arrays_are_looked_at():
    module = nn.Module()
    module.windows = {f"s{subject}": list(np.ones((100, 3))) for subject in range(200)}
    assert 200 <= len(list(holdings(module))) <= 512


def test_a_module_may_hold_odd_things():
    class Slotted:
        __slots__ = ()

        def __getattr__(self, name):
            raise KeyError(name)

    module = Validated()
    rows = [torch.randn(size, 9) for size in (2, 3)]
    module.odd = [Slotted(), torch.nested.nested_tensor(rows, layout=torch.jagged)]
    module.dense = scipy.sparse.eye(99).todense()
    iacv, trainer = cross_validated(module)
    close(logged(trainer)["val_loss"], curve(iacv)[-1], 1e-6)
