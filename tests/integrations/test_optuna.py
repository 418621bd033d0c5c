"""Pruning by the real Optuna."""

import optuna
import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback

from iacv_torch import IACVCallback, IACVError
from iacv_torch.integrations.optuna import PruningCallback
from tests.kit import Module, classes, curve, fit, mlp, shuffled, stock

optuna.logging.set_verbosity(optuna.logging.ERROR)
OTHERS = {
    "by epochs": (None, LambdaCallback),
    "by steps": (3, LambdaCallback),
    "averaged": (None, lambda: stock("StochasticWeightAveraging")(0.1, 1)),
}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("name", OTHERS)
def test_a_poor_trial_is_pruned_in_any_order_of_callbacks(name, order):
    (interval, other), runs = OTHERS[name], []

    def objective(trial):
        torch.manual_seed(0)
        lr = trial.suggest_float("lr", 0, 1)
        module = Module(mlp(), optimizer=lambda m: torch.optim.SGD(m.parameters(), lr))
        runs.append(iacv := IACVCallback(folds=2, every_n_steps=interval))
        callbacks = [iacv, other(), PruningCallback(trial)][::order]
        fit(module, shuffled(classes(60), 20), *callbacks, epochs=4)
        return iacv.best_score

    study = optuna.create_study(pruner=optuna.pruners.MedianPruner(1, n_warmup_steps=1))
    for lr in (0.3, 1e-4):
        study.enqueue_trial({"lr": lr})
    study.optimize(objective, n_trials=2)
    assert [trial.state.name for trial in study.trials] == ["COMPLETE", "PRUNED"]
    assert [len(run.history) for run in runs] == [4, 2]
    for trial, run in zip(study.trials, runs, strict=True):
        assert trial.intermediate_values == dict(enumerate(curve(run)))


@pytest.mark.parametrize(
    ("monitor", "message"), [("other/loo_loss", "no IACVCallback"), ("iacv/auroc", "IACV logs")]
)
def test_a_key_that_is_not_logged_is_refused(monitor, message):
    pruning = PruningCallback(optuna.create_study().ask(), monitor)
    with pytest.raises(IACVError, match=message):
        fit(Module(mlp()), shuffled(classes()), IACVCallback(folds=2), pruning)


def test_a_study_that_maximizes_is_not_pruned_by_the_loss():
    pruning = PruningCallback(optuna.create_study(direction="maximize").ask())
    with pytest.raises(IACVError, match="keep the worst"):
        fit(Module(mlp()), shuffled(classes()), IACVCallback(folds=2), pruning)


def under_skorch(pruner):
    from tests.front_ends.test_skorch import data, made

    x, y = data()
    made(callbacks=[pruner], epochs=5).fit(x.astype("float32"), y)


def under_hugging_face(pruner):
    from tests.front_ends.test_huggingface import IACVCallback, bert, samples, train

    train(bert(), samples(), IACVCallback(folds=2), pruner, num_train_epochs=5)


@pytest.mark.parametrize(
    ("train", "key"), [(under_skorch, "loo_loss"), (under_hugging_face, "eval_loo_loss")]
)
def test_other_trainers_are_pruned(train, key):
    study = optuna.create_study(pruner=optuna.pruners.ThresholdPruner(upper=0, n_warmup_steps=1))
    with pytest.raises(optuna.TrialPruned):
        train(PruningCallback(study.ask(), key))
    assert list(study.trials[0].intermediate_values) == [0, 1]
