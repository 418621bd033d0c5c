"""The results are on the device what they are on the CPU."""

import pytest
import torch
from sklearn.model_selection import RepeatedKFold
from torch import nn

from iacv_torch import compare
from tests.kit import Module, adam, classes, close, mlp, shuffled, watched


class Net(Module):
    def __init__(self):
        super().__init__(mlp(4, 3, nn.BatchNorm1d(6, affine=False))[1:], optimizer=adam)

    def forward(self, x):
        return self.net(x)


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_the_ensemble_and_its_sets(on_device, device, method):
    def results(where, options):
        torch.manual_seed(0)
        dataset = classes(24, (6,))
        iacv = watched(
            Net(), shuffled(dataset, 12), 2, options, method=method, folds=3, init_fn=Net
        )
        logits = iacv.ensemble().to(where)(dataset.tensors[0].to(where)).detach()
        return iacv.calibrate(logits).cpu(), iacv.predict_set(logits).cpu()

    close(results(device, on_device()), results("cpu", {}), 1e-3)


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_a_search(on_device, device, method):
    def results(options):
        torch.manual_seed(0)
        module, settings = Net(), {"folds": 3, "patience": 5, "search": {"lr": [0.1, 1e9]}}
        iacv = watched(
            module, shuffled(classes(24, (6,)), 12), 2, options, method=method, **settings
        )
        return [result["history"] for result in iacv.search_results], module.cpu().state_dict()

    close(results(on_device()), results({}), 1e-3)


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_repeats_and_questions_to_the_shadows(on_device, device, method):
    def results(where, options):
        torch.manual_seed(0)
        module, dataset = Net(), classes(24, (6,))
        settings = {
            "folds": RepeatedKFold(n_splits=3, n_repeats=2, random_state=0),
            "metrics": {"mean": lambda logits, target: logits.numpy().mean()},
        }
        iacv = watched(module, shuffled(dataset, 12), 2, options, method=method, **settings)
        module.to(where)
        x = dataset.tensors[0].to(where)
        return [
            [iacv.fold_scores(key) for key in ("loo_loss", "loo_mean")],
            iacv.influence(lambda m: m(x[:2])),
            iacv.cross_val_predict(x),
            iacv.shadow(4)(x).detach().cpu(),
            list(compare(iacv, x[:, :3])),
        ]

    close(results(device, on_device()), results("cpu", {}), 1e-3)
