"""What is skorch's own: its table, its estimators, and scikit-learn's ways with them."""

import pickle

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from skorch import NeuralNetBinaryClassifier, NeuralNetClassifier, NeuralNetRegressor
from skorch.callbacks import Checkpoint, EarlyStopping, LRScheduler
from torch import nn

from iacv_torch import IACVError, IACVWarning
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
