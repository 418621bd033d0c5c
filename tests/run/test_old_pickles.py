"""What users have stored under format 6, and pickles of later ones. `tests/stored.py` made them."""

import pickle

import pytest
import torch

from iacv_torch import IACVError
from iacv_torch.results import estimate
from tests import stored
from tests.kit import ROOT, Module, adam, classes, close, curve, fit, unstratified

FIXTURES = ROOT / "tests" / "fixtures"
X, Y = classes(stored.N).tensors

pytestmark = pytest.mark.filterwarnings("ignore:.*Checkpoint directory.*", "ignore:.*dirpath has.*")


@pytest.fixture(autouse=True)
def folds_of_the_fixtures():
    with unstratified():
        yield


def unpickled(name):
    return pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())


def numbers_of(results, **best):
    logits = torch.tensor([[2.0, 0.5, -1.0]])
    return {
        "curve": curve(results),
        "estimate": tuple(results.estimate(**best)),
        "calibrated": results.calibrate(logits, **best),
        "sets": results.predict_set(logits, 0.8, **best),
    }


def all_of(results, **best):
    samples = {"losses": results.loo_losses, "folds": results.fold_ids}
    ensemble = (
        results.ensemble(stored.linear()) if "weight" in results.shadow_parameters() else None
    )
    members = {"ensemble": ensemble and ensemble(X), "shadows": results.shadow_parameters()}
    return numbers_of(results, **best) | samples | members


def test_a_callback_opens_whole_and_goes_on_with_its_shadows():
    old, (module, new, _) = unpickled("callback_6"), stored.lightning_run()
    callback, loaded = old["callback"], Module(stored.linear(), optimizer=adam)
    loaded.load_state_dict(old["weights"])
    close(all_of(callback), all_of(new), 1e-5)
    close(callback.ensemble(loaded).state_dict(), new.ensemble().state_dict(), 1e-5)
    assert "the best epoch's" in callback.summary()
    fit(loaded, stored.loader(), callback)
    fit(module, stored.loader(), new)
    close(curve(callback), curve(new), 1e-5)


def test_a_best_checkpoint_resumes_from_its_last_weights():
    resumed = stored.lightning_run(4, FIXTURES / "format_6_best.ckpt")[1]
    close(curve(resumed), curve(stored.lightning_run(4)[1]), 1e-5)
    assert len(resumed.history) == 6


def test_a_search_opens_whole():
    old, new = unpickled("search_6"), stored.search_run()
    assert old.best_params == new.best_params
    for best in (False, True):
        close(all_of(old, best=best), all_of(new, best=best), 1e-5)


def test_a_tracker_opens_whole():
    close(all_of(unpickled("tracker_6")), all_of(stored.tracker_run()), 1e-5)


def test_a_fitted_net_opens_whole_and_goes_on():
    net = unpickled("net_6")
    callback = dict(net.callbacks_)["iacv"]
    close(all_of(callback), all_of(dict(stored.skorch_run().callbacks_)["iacv"]), 1e-5)
    assert net.get_params()["callbacks__iacv__groups"] == stored.PATIENTS
    net.partial_fit(X.numpy(), Y.numpy())
    close(curve(callback), curve(dict(stored.skorch_run(4).callbacks_)["iacv"]), 1e-5)
    assert b"patient" not in pickle.dumps(net)


def test_hugging_faces_callback_and_folder_open():
    new = stored.huggingface_run(1)
    close(all_of(unpickled("huggingface_6")), all_of(new), 1e-5)
    resumed = stored.huggingface_run(2, str(FIXTURES / "huggingface_6" / "checkpoint-2"))
    close(curve(resumed), curve(stored.huggingface_run(2)), 1e-5)


def test_a_net_of_format_7_has_its_numbers(monkeypatch):
    monkeypatch.setattr(estimate, "_handicap", lambda *_: 0.0)  # its estimate was saved without
    old, new = (dict(net.callbacks_)["iacv"] for net in (unpickled("net_7"), stored.skorch_run()))
    close(numbers_of(old), numbers_of(new), 1e-5)
    with pytest.raises(IACVError, match="embed_state=True"):
        old.shadow_parameters()


@pytest.mark.parametrize("number", [8, 9, 10, 11])
def test_repeats_have_their_results(number):
    def results(run):
        return run.fold_ids, run.loo_losses, run.fold_scores(), run.fold_scores("loo_accuracy")

    close(results(unpickled(f"repeats_{number}")), results(stored.repeated_run()), 1e-5)
