"""Metrics, calibration and intervals pass over the elements that the step masks out of its loss."""

import inspect
import math

import pytest
import torch
from sklearn.model_selection import RepeatedKFold
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset
from torchmetrics import MeanAbsoluteError, R2Score
from torchmetrics.classification import BinaryAccuracy, MulticlassAccuracy, MultilabelAUROC

from iacv_torch import IACVError
from tests.kit import Module, close, mlp, shuffled, watched

pytestmark = pytest.mark.usefixtures("float64")
ENGINES = pytest.mark.parametrize("method", ["auto", "refit"])
N = 36


def some_masked(*shape):
    """The first sample of each six has none masked, so that some batches have none either."""
    mask = torch.rand(N, *shape) < 0.6
    mask[:, 0] = mask[::6] = True
    return mask


def watch(loss, x, y, mask, method, net=None, batch_size=6, **settings):
    def step(module, batch):
        return loss(module.net(batch[0]), *batch[1:])

    loader = shuffled(TensorDataset(x, y, mask), batch_size)
    return watched(Module(net or mlp(), step), loader, 1, **{"folds": 2} | settings, method=method)


def squares(p, y):
    return F.mse_loss(p, y, reduction="none")


def written_to(p, y, mask):
    each = squares(p, y)
    each[~mask] = 0
    each /= mask.sum()
    return each.sum()


def normalized(p, y, mask):
    mask = mask.type_as(p)
    each = (p - y).abs() * (mask / mask.mean())
    return torch.where(each.isnan(), torch.zeros_like(each), each).mean()


REGRESSIONS = {
    "over the count": lambda p, y, m: (squares(p, y) * m).sum() / m.sum(),
    "over all": lambda p, y, m: (m.to(p) * squares(p, y)).mean(),
    "by row": lambda p, y, m: ((squares(p, y) * m).sum(1) / m.sum(1)).mean(),
    "by hand": lambda p, y, m: (((p - y) * m) ** 2).sum() / m.sum(),
    "transposed": lambda p, y, m: (squares(p, y).T * m.T).sum() / m.sum(),
    "indexed": lambda p, y, m: squares(p, y)[m].mean(),
    "filled": lambda p, y, m: squares(p, y).masked_fill(~m, 0).sum() / m.sum(),
    "inputs": lambda p, y, m: F.mse_loss(p * m, y * m, reduction="sum") / m.sum(),
    "filled inputs": lambda p, y, m: F.mse_loss(p.where(m, y), y),
    "twice": lambda p, y, m: (squares(p, y) * (m | (y > 0)) * (m | (y <= 0))).mean(),
    "clamped": lambda p, y, m: (squares(p, y).clamp(max=2) * m).mean(),
    "regularized": lambda p, y, m: (squares(p, y) * m).mean() + p.diff().square().mean() / 100,
    "guarded": lambda p, y, m: squares(p, y)[m & p.isfinite()].mean(),
    "written to": written_to,
    "normalized": normalized,
}


def absolute_error(predictions, target):
    return (predictions - target).abs().mean()


@ENGINES
@pytest.mark.parametrize("spelling", REGRESSIONS)
def test_a_regression_goes_by_the_elements_that_count(method, spelling):
    mask, metrics = some_masked(3), {"mae": MeanAbsoluteError(), "own": absolute_error}
    y = torch.randn(N, 3).masked_fill(~mask, 50)
    iacv = watch(REGRESSIONS[spelling], torch.randn(N, 4), y, mask, method, metrics=metrics)
    errors = (iacv.loo_predictions - y).abs()
    close(iacv.history[0]["metrics"], dict.fromkeys(metrics, errors[mask].mean().item()), 1e-6)
    if "inputs" not in spelling:  # whose predictions are replaced where they are masked
        kept = [errors[mask[:, at], at].sort().values for at in range(3)]
        radii = torch.stack([one[math.ceil(0.7 * (len(one) + 1)) - 1] for one in kept])
        close(iacv.predict_interval(torch.zeros(1, 3), 0.7)[1][0], radii)


@pytest.mark.parametrize("method", ["hessian", "exact", "refit"])
def test_batches_with_and_without_masks_are_measured_together(method):
    mask, y = some_masked(3), torch.randn(N, 3)
    settings = {"metrics": absolute_error, "folds": "loo", "batch_size": 2}
    loss = REGRESSIONS["over the count"]
    iacv = watch(loss, torch.randn(N, 4), y, mask, method, nn.Linear(4, 3), **settings)
    expected = absolute_error(iacv.loo_predictions[mask], y[mask]).item()
    close(iacv.history[0]["loo_absolute_error"], expected)
    close(iacv.estimate("absolute_error").value, expected)


def entropies(p, y):
    return F.binary_cross_entropy_with_logits(p, y, reduction="none")


@ENGINES
@pytest.mark.parametrize(
    "loss",
    [
        lambda p, y, m: (entropies(p, y) * m).sum() / m.sum(),
        lambda p, y, m: F.binary_cross_entropy_with_logits(p, y, weight=m.to(p)),
        lambda p, y, m: ((1 - (-(each := entropies(p, y))).exp()) ** 2 * each * m).mean(),
    ],
)
def test_missing_labels_of_several_tasks(method, loss):
    mask = some_masked(3)
    y = torch.randint(2, (N, 3)).double() * mask
    iacv = watch(loss, torch.randn(N, 4), y, mask, method, metrics={"a": MultilabelAUROC(3)})
    labels = y.long().masked_fill(~mask, -1)
    expected = MultilabelAUROC(3, ignore_index=-1)(iacv.loo_predictions.sigmoid(), labels).item()
    close(iacv.history[0]["loo_a"], expected, 1e-6)
    close(iacv.estimate("a").value, expected, 1e-6)


def accuracy(logits, target):
    return (logits.argmax(1) == target).double().mean()


@ENGINES
@pytest.mark.parametrize("flat", [True, False])
def test_masked_tokens_count_as_ignored_ones_do(method, flat):
    def tokens(p, y):
        if flat:
            return F.cross_entropy(p.flatten(0, 1), y.flatten(), reduction="none").view_as(y)
        return F.cross_entropy(p.transpose(1, 2), y, reduction="none")

    def run(y):
        torch.manual_seed(0)
        metrics = [accuracy, MulticlassAccuracy(3, average="micro")]
        return watch(
            lambda p, y, m: tokens(p, y).mul_(m).sum() / m.sum(),
            x,
            y,
            mask,
            method,
            metrics=metrics,
        )

    x, mask = torch.randn(N, 5, 4), some_masked(5)
    y = (x[..., :3] + torch.randn(N, 5, 3)).argmax(2) * mask
    iacv, ignoring = run(y), run(y.masked_fill(~mask, -100))
    logits = iacv.loo_predictions if flat else iacv.loo_predictions.transpose(1, 2)
    for name, value in iacv.history[0]["metrics"].items():
        close(value, accuracy(logits[mask], y[mask]).item(), 1e-6)
        close(iacv.estimate(name).value, value, 1e-6)
    close(iacv.calibrate(logits), ignoring.calibrate(logits))
    assert torch.equal(iacv.predict_set(logits), ignoring.predict_set(logits))


@ENGINES
def test_a_mask_on_the_rows_or_on_fewer_axes(method):
    x, y, mask = torch.randn(N, 5, 4), torch.randn(N, 5, 3), some_masked(5)
    mask[1::6] = False
    iacv = watch(
        lambda p, y, m: (squares(p, y).mean(2) * m).sum() / m.sum(),
        *(x, y, mask, method),
        metrics=absolute_error,
    )
    expected = absolute_error(iacv.loo_predictions[mask], y[mask]).item()
    close(iacv.history[0]["loo_absolute_error"], expected)


def hardest_negatives(p, y, _):
    each = entropies(p, y)
    return (each * y).mean() + (each * (1 - y)).topk(1).values.mean()


def hardest_by_a_mask(p, y, _):
    each = entropies(p, y)
    hardest = torch.zeros_like(each)
    hardest.view(-1)[3 * torch.arange(len(p)) + each.argmax(1)] = 1
    return (each * hardest).mean()


def with_a_hook_that_wipes_nan(p, y, _):
    each = entropies(p, y)
    each.register_hook(torch.nan_to_num)
    return (each * y).mean() + (each * (1 - y)).mean()


def hardest_by_numpy(p, y, _):
    each = entropies(p, y)
    return each.gather(1, torch.tensor(each.detach().numpy().argmax(1))[:, None]).mean()


@ENGINES
@pytest.mark.parametrize(
    "loss",
    [
        lambda p, y, _: ((each := entropies(p, y)) * y).mean() + (each * (1 - y)).mean() / 2,
        lambda p, y, _: ((each := entropies(p, y)) * (each > 0.7)).mean(),
        lambda p, y, _: (entropies(p, y).clamp(min=0.7) * (1 + y)).mean(),
        hardest_negatives,
        hardest_by_a_mask,
        hardest_by_numpy,
        lambda p, y, _: torch.where(condition=y < 2, input=entropies(p, y), other=y).mean(),
        lambda p, y, _: F.binary_cross_entropy_with_logits(p, y) + ((p - 2 * y).abs() * y).mean(),
        lambda p, y, _: (entropies(p, y) * ((y == 1) | (torch.rand_like(y) < 0.3))).mean(),
        with_a_hook_that_wipes_nan,
        lambda p, y, _: (entropies(p, y).topk(1).values * (1 + y[:, :1])).mean(),
    ],
)
def test_what_the_weights_or_another_part_select_is_no_mask(method, loss):
    y = torch.randint(2, (N, 3)).double()
    iacv = watch(loss, torch.randn(N, 4), y, y, method, metrics={"a": BinaryAccuracy()})
    close(iacv.history[0]["loo_a"], ((iacv.loo_predictions > 0) == y).double().mean().item(), 1e-6)


def test_large_activations_and_anomaly_detection_hide_no_mask():
    def loss(p, y, m):
        return (((p - y) ** 2 + 1e-3).sqrt() * m).sum() / m.sum()

    mask, y = some_masked(20_000), torch.randn(N, 20_000)
    settings = {"metrics": absolute_error, "trainer": {"detect_anomaly": True}}
    iacv = watch(loss, torch.randn(N, 4), y, mask, "refit", mlp(4, 20_000), **settings)
    expected = absolute_error(iacv.loo_predictions[mask], y[mask]).item()
    close(iacv.history[0]["loo_absolute_error"], expected)


@ENGINES
@pytest.mark.parametrize("folds", [3, "loo"])
def test_a_metric_that_goes_by_each_output_is_refused(method, folds):
    loss, y = REGRESSIONS["over the count"], torch.randn(N, 3) + torch.arange(3)
    # Older torchmetrics must be told the outputs, or its R² is of a single one.
    options = {"num_outputs": 3} if "num_outputs" in inspect.signature(R2Score).parameters else {}
    metric = R2Score(**options)
    with pytest.raises(IACVError, match="goes by whole samples or outputs"):
        watch(loss, torch.randn(N, 4), y, some_masked(3), method, metrics=metric, folds=folds)


def test_a_function_gets_the_negative_labels_that_it_may_go_by():
    def first_task(logits, target):
        return ((logits[:, 1] > 0) == target[:, 1])[target[:, 1] != -1].double().mean()

    mask = some_masked(3)
    y = torch.randint(2, (N, 3)).double().masked_fill(~mask, -1)
    iacv = watch(
        lambda p, y, _: (entropies(p, y) * (y >= 0)).mean(),
        *(torch.randn(N, 4), y, mask, "auto"),
        metrics=first_task,
    )
    close(iacv.history[0]["loo_first_task"], first_task(iacv.loo_predictions, y).item())


@ENGINES
def test_a_function_of_whole_sequences_is_refused_unless_it_masks_for_itself(method):
    def run(metric):
        def loss(p, y, m):
            return (F.cross_entropy(p.mT, y, reduction="none") * m).sum() / m.sum()

        return watch(loss, x, y, mask, method, metrics={"own": metric})

    def by_sequence(logits, target):
        right = logits.softmax(1).gather(1, target[:, None])[:, 0]
        return ((right * (target > 0)).sum(1) / (target > 0).sum(1)).mean()

    x, mask = torch.randn(N, 5, 4), some_masked(5)
    y = torch.randint(1, 3, (N, 5)) * mask
    iacv = run(by_sequence)
    close(iacv.history[0]["loo_own"], by_sequence(iacv.loo_predictions, y).item())
    close(iacv.estimate("own").value, iacv.history[0]["loo_own"])
    with pytest.raises(IACVError, match="goes by whole samples"):
        run(lambda logits, target: (logits.argmax(1) == target).any(-1).double().mean())


@ENGINES
def test_censored_samples_count_under_a_named_cox_loss(method):
    def loss(p, time, event):
        risk, order = p[:, 0], time.argsort(descending=True)
        each = (risk[order] - risk[order].logcumsumexp(0)) * event[order]
        return {"loss": -each.mean(), "preds": risk, "target": time}

    count = {"count": lambda risk, time: len(time)}
    iacv = watch(loss, torch.randn(N, 4), torch.rand(N), torch.rand(N) < 0.4, method, metrics=count)
    assert iacv.history[0]["loo_count"] == N


@ENGINES
def test_named_predictions_under_repeats(method):
    def loss(p, y, m):
        errors = ((p - y).square() * m).sum() / m.sum()
        return {"loss": errors, "preds": 2 * p.detach(), "target": y}

    x, y, mask = torch.randn(N, 4), torch.randn(N, 3), some_masked(3)
    folds = RepeatedKFold(n_splits=2, n_repeats=2, random_state=0)
    iacv = watch(loss, x, y, mask, method, metrics=absolute_error, folds=folds)
    own = torch.empty(2, N, 3)
    for fold in range(4):
        rows = iacv.fold_ids[fold // 2] == fold
        own[fold // 2, rows] = 2 * iacv.shadow(fold).net(x[rows]).detach()
    expected = (own - y).abs()[:, mask].mean().item()
    close(iacv.history[0]["loo_absolute_error"], expected)
    close(iacv.estimate("absolute_error").value, expected)


@ENGINES
def test_a_step_that_draws_a_sparse_mask_is_scored_on_what_it_masks(method):
    def step(module, batch):
        mask = torch.rand(batch[0].shape[:2]) < 0.15
        target = batch[1] + 100 * ~mask[..., None]
        return (squares(module.net(batch[0]), target).mean(2) * mask).sum() / mask.sum()

    # All of a sample's tokens are alike, so only their number depends on the draw.
    x = torch.randn(1, 1, 4).expand(N, 60, 4) + torch.randn(N, 1, 4) * 1e-9
    loader = shuffled(TensorDataset(x, torch.ones(N, 60, 3)), 6)
    settings = {"folds": 2, "method": method, "metrics": absolute_error}
    iacv = watched(Module(mlp(), step), loader, 1, **settings)
    errors = (iacv.loo_predictions - 1).abs()
    close(iacv.history[0]["loo_loss"], errors.square().mean().item(), 0.05)
    close(iacv.history[0]["loo_absolute_error"], errors.mean().item(), 0.05)


def test_one_hot_labels_are_no_mask():
    def loss(z, y, _):
        p = z.softmax(1)
        return {"loss": -(y * p.log()).sum(1).mean(), "preds": p, "target": y}

    y = F.one_hot(torch.randint(3, (N,))).double()
    iacv = watch(loss, torch.randn(N, 4), y, y, "auto", metrics=absolute_error)
    close(iacv.history[0]["loo_absolute_error"], absolute_error(iacv.loo_predictions, y).item())


def test_a_function_may_go_by_the_nan_in_its_targets_output_by_output():
    def by_output(predictions, target):
        return (predictions - target).abs().nanmean(0).mean()

    def loss(p, y, m):
        errors = ((p - y.nan_to_num(0)).square() * m).mean()
        return {"loss": errors, "preds": p, "target": y}

    mask = some_masked(3)
    y = (torch.randn(N, 3) * torch.arange(3)).masked_fill(~mask, math.nan)
    iacv = watch(loss, torch.randn(N, 4), y, mask, "auto", metrics=by_output)
    close(iacv.history[0]["loo_by_output"], by_output(iacv.loo_predictions, y).item())
