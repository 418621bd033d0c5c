"""What is skorch's own: its table, its estimators, and scikit-learn's ways with them."""

import pickle

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from skorch import NeuralNetBinaryClassifier, NeuralNetClassifier, NeuralNetRegressor
from skorch.callbacks import (
    BatchScoring,
    Callback,
    Checkpoint,
    EarlyStopping,
    EpochScoring,
    LRScheduler,
)
from torch import nn

from iacv_torch import IACVError, IACVWarning, held_out
from iacv_torch.integrations.skorch import IACVCallback
from tests.kit import classes, close, curve, mlp

pytestmark = pytest.mark.usefixtures("float64")


def data(count=3):
    return [part.numpy() for part in classes(40, count=count).tensors]


def made(kind=NeuralNetClassifier, last=(), outputs=3, callbacks=(), epochs=3, **options):
    torch.manual_seed(0)
    if kind is NeuralNetClassifier and "criterion" not in options:
        last = [nn.Softmax(-1)]
    return kind(
        nn.Sequential(*mlp(4, outputs), *last),
        optimizer=torch.optim.Adam,
        lr=0.1,
        max_epochs=epochs,
        batch_size=20,
        train_split=None,
        callbacks=[*callbacks, ("iacv", IACVCallback(folds=2))],
        **options,
    )


def iacv_of(net):
    return dict(net.callbacks_)["iacv"]


def test_the_table_shows_the_curve_up_to_the_stop(capsys):
    net = made(epochs=9).set_params(callbacks__iacv__patience=1, callbacks__iacv__min_delta=9)
    losses = curve(iacv_of(net.fit(*data())))
    printed = capsys.readouterr().out
    assert net.history[:, "loo_loss"] == losses and net.history[:, "loo_loss_best"] == [True, False]
    assert "loo_loss" in printed and all(f"{loss:.4f}" in printed for loss in losses)
    assert not [name for name in vars(net) if callable(getattr(type(net), name, None))]


def test_clone_pipeline_and_pickle():
    x, y = data()
    pipeline = make_pipeline(StandardScaler(), made())
    twin = clone(pipeline).set_params(neuralnetclassifier__callbacks__iacv__folds=4).fit(x, y)
    assert iacv_of(twin[-1]).fold_ids.max() == 3 and not pipeline[-1].callbacks[0][1].history
    loaded = pickle.loads(pickle.dumps(twin))
    assert (loaded.predict_proba(x) == twin.predict_proba(x)).all()
    assert iacv_of(loaded[-1]).estimate() == iacv_of(twin[-1]).estimate()
    assert not clone(twin)[-1].callbacks[0][1].history


def test_partial_fit_goes_on_with_the_curve_also_from_a_pickle_made_in_mid_fit():
    saver = Checkpoint(None, None, None, None, None, f_pickle="{last_epoch[epoch]}.pickle")
    whole = made(epochs=4, callbacks=[saver]).fit(*data())
    expected = iacv_of(whole).history
    assert iacv_of(made(epochs=2).fit(*data()).partial_fit(*data())).history == expected
    with open("2.pickle", "rb") as file:
        assert iacv_of(pickle.load(file).partial_fit(*data(), epochs=2)).history == expected


@pytest.mark.parametrize("rows", [slice(29, None, -1), slice(None)], ids=["reordered", "grown"])
def test_partial_fit_on_some_of_the_same_rows_is_refused(rows):
    x, y = data()
    net = made(epochs=1).fit(x[:30], y[:30])
    with pytest.raises(IACVError, match="already trained on these samples"):
        net.partial_fit(x[rows].copy(), y[rows].copy())


def test_partial_fit_on_new_rows_starts_a_new_curve():
    x, y = data()
    assert len(iacv_of(made().fit(x[:20], y[:20]).partial_fit(x[20:], y[20:])).history) == 3


def test_probabilities_calibrate_as_their_logits_do():
    x, y = data()
    nets = made().fit(x, y), made(criterion=nn.CrossEntropyLoss).fit(x, y)
    probabilities, logits = (net.forward(x) for net in nets)
    first, second = map(iacv_of, nets)
    close(first.calibrate(probabilities.numpy()), second.calibrate(logits).softmax(1), 1e-6)
    assert torch.equal(first.predict_set(probabilities), second.predict_set(logits))


def test_the_binary_classifier_with_logits_or_probabilities():
    (x, y), kind = data(2), NeuralNetBinaryClassifier
    nets = made(kind, [nn.Sigmoid()], 1, criterion=nn.BCELoss), made(kind, outputs=1)
    probabilities, logits = (net.fit(x, y.astype(float)).forward(x) for net in nets)
    first, second = map(iacv_of, nets)
    close(curve(first), curve(second), 1e-7)
    close(first.calibrate(probabilities), second.calibrate(logits).sigmoid(), 1e-6)
    assert torch.equal(first.predict_set(probabilities), second.predict_set(logits))


def test_the_regressor_gets_intervals():
    x = data()[0]
    net = made(NeuralNetRegressor, outputs=1).fit(x, y := x[:, :1] + x[:, 1:2] ** 2)
    lower, upper = iacv_of(net).predict_interval(net.predict(x))
    radius = np.sort(abs(iacv_of(net).loo_predictions.numpy() - y), 0)[36]  # ⌈0.9 · 41⌉ = 37
    close(upper - lower, torch.tensor(2 * radius).expand(40, 1))


def test_an_exception_leaves_nothing_on_the_net():
    x, y = data()
    net = made()
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        net.fit(x[:, :3], y)
    assert "notify" not in vars(net) and len(iacv_of(net.fit(x, y)).history) == 3


@pytest.mark.parametrize(
    ("callback", "message"),
    [
        (Checkpoint("loo_loss_best"), "trained under your own setting"),
        (EarlyStopping("loo_loss", load_best=True), "trained under your own setting"),
        (LRScheduler("ReduceLROnPlateau"), "when your own setting stalls"),
    ],
)
def test_a_search_warns_of_what_goes_by_the_real_model(callback, message):
    net = made(epochs=1, callbacks=[callback]).set_params(callbacks__iacv__search={"lr": [0.01]})
    with pytest.warns(IACVWarning, match=message):
        net.fit(*data())


def both(data, *_, **__):
    return data, held_out(data)


def test_held_out_gives_the_nets_own_columns():
    x, y = data()
    net = made(criterion=nn.CrossEntropyLoss).set_params(train_split=both).fit(x, y)
    plain = made(criterion=nn.CrossEntropyLoss).set_params(train_split=lambda d, *_: (d, d))
    plain.set_params(callbacks=None).fit(x, y)
    close(net.history[:, "valid_loss"], curve(iacv_of(net)))
    close(
        net.history[-1, "valid_acc"], (iacv_of(net).loo_predictions.argmax(1).numpy() == y).mean()
    )
    close(net.module_.state_dict(), plain.module_.state_dict(), 0)
    pickle.dumps(net)


class WithScalar(nn.Module):
    def forward(self, x):
        return x, x.new_zeros(())


class OfFirst(nn.CrossEntropyLoss):
    def forward(self, outputs, y):
        return super().forward(outputs[0], y)


@pytest.mark.parametrize("options", [{}, {"last": [WithScalar()], "criterion": OfFirst}])
def test_a_scorer_gets_held_out_predictions_in_the_data_sets_order(options):
    def own_labels(net, dataset, y):
        assert (y == dataset.y).all()
        return (net.predict(dataset) == dataset.y).mean()

    net = made(callbacks=[EpochScoring(own_labels)], **options)
    net.set_params(train_split=both).fit(*data())
    right = (iacv_of(net).loo_predictions.argmax(1).numpy() == data()[1]).mean()
    close(net.history[-1, "own_labels"], right)


def test_a_scorer_that_runs_the_module_itself_is_refused():
    net = made(callbacks=[BatchScoring(lambda net, x, y: net.module_(x).mean().item(), name="own")])
    with pytest.raises(IACVError, match="hook applies the model's weights"):
        net.set_params(train_split=both).fit(*data())


@pytest.mark.parametrize("kind", [BatchScoring, EpochScoring])
def test_a_scorer_that_predicts_anew_is_refused(kind):
    net = made(callbacks=[kind("accuracy", use_caching=False)]).set_params(train_split=both)
    with pytest.raises(IACVError, match=f"use_caching=False, {kind.__name__} predicts"):
        net.fit(*data())


def test_groups_reach_the_split_and_not_a_module_that_takes_none():
    def split(dataset, y, groups):
        assert len(groups) == len(dataset)
        return both(dataset)

    net = made().set_params(train_split=split).fit(*data(), groups=np.arange(40) // 4)
    folds = iacv_of(net).fold_ids.view(10, 4)
    assert (folds == folds[:, :1]).all()


def test_the_nets_own_columns_are_nan_once_the_curve_has_ended():
    class Editing(Callback):
        def on_epoch_begin(self, net, **_):
            net.module_[0].bias.data.add_(len(net.history) - 1)

    with pytest.warns(IACVWarning, match="stopped tracking"):
        net = made(callbacks=[Editing()], epochs=2).set_params(train_split=both).fit(*data())
    assert np.isnan(net.history[:, ["valid_loss", "valid_acc"]]).tolist() == [
        [False] * 2,
        [True] * 2,
    ]


class Editor:
    def __init__(self, loader, edit):
        self.loader, self.edit = loader, edit

    def __iter__(self):
        return iter(self.edit(self.loader))


def wrapping(edit):
    class Wrapping(NeuralNetClassifier):
        def get_iterator(self, dataset, training=False):
            return Editor(super().get_iterator(dataset, training), edit)

    return Wrapping


def test_a_wrapped_loader_gives_the_curve_of_its_edited_batches():
    (x, y), loss = data(), {"criterion": nn.CrossEntropyLoss}
    kind = wrapping(lambda batches: ((2 * inputs, labels) for inputs, labels in batches))
    net, plain = made(kind, **loss).set_params(train_split=both), made(**loss).fit(2 * x, y)
    close(
        [curve(iacv_of(net.fit(x, y))), net.history[:, "valid_loss"]], [curve(iacv_of(plain))] * 2
    )


@pytest.mark.parametrize("noise", [0, 1])
def test_a_wrapper_that_reorders_batches_is_refused(noise):
    kind = wrapping(
        lambda batches: [(x + noise * torch.randn_like(x), y) for x, y in batches][::-1]
    )
    with pytest.raises(IACVError, match="not what the loader gives"):
        made(kind, criterion=nn.CrossEntropyLoss).fit(*data())


def test_accelerate_mixin_gives_the_plain_nets_curve():
    from accelerate import Accelerator
    from skorch.hf import AccelerateMixin

    def curve_of(net):
        return curve(iacv_of(net.fit(*data())))

    kind, loss = (
        type("Net", (AccelerateMixin, NeuralNetClassifier), {}),
        {"criterion": nn.CrossEntropyLoss},
    )
    close(curve_of(made(kind, accelerator=Accelerator(cpu=True), **loss)), curve_of(made(**loss)))
    accumulating = Accelerator(cpu=True, gradient_accumulation_steps=2)
    with pytest.raises(IACVError, match="clears the accumulated gradient"):
        curve_of(made(kind, accelerator=accumulating, **loss))


def test_groups_come_with_each_fit_of_an_outer_cross_validation():
    groups = np.arange(40) // 4
    options = {"groups": groups, "cv": GroupKFold(2), "error_score": "raise"}
    found = cross_validate(
        made(),
        *data(),
        params={"groups": groups},
        return_estimator=True,
        return_indices=True,
        **options,
    )
    for net, rows in zip(found["estimator"], found["indices"]["train"], strict=True):
        pairs = zip(groups[rows], iacv_of(net).fold_ids.tolist(), strict=True)
        assert len(set(pairs)) == len(set(groups[rows]))
    with pytest.raises(IACVError, match="give them to the fit"):
        cross_validate(made().set_params(callbacks__iacv__groups=groups), *data(), **options)
