"""A bug of ours is reported as ours, and a fault of the user's step as the user's."""

import pytest
import torch

from iacv_torch import IACVError, IACVWarning
from iacv_torch.errors import InternalError
from tests.kit import Module, classes, close, cross_entropy, curve, mlp, shuffled, watched

pytestmark = pytest.mark.usefixtures("float64")

# Each makes code of ours look up a name that is gone.
IN_THE_TRACER = "iacv_torch.trace.trace._axes_of_rows"
IN_THE_LISTENER = "iacv_torch.step.listener._site"
AT_AN_EVALUATION = "iacv_torch.results.record.score_of"


def run(**settings):
    torch.manual_seed(0)
    return watched(Module(mlp()), shuffled(classes()), folds=3, **settings)


@pytest.mark.parametrize("name", [IN_THE_TRACER, IN_THE_LISTENER, AT_AN_EVALUATION])
def test_in_the_tests_it_raises(monkeypatch, name):
    monkeypatch.delattr(name)
    with pytest.raises(InternalError, match="bug in iacv-torch, and not in your code: NameError"):
        run()


def test_for_a_user_refit_takes_over_and_says_why(monkeypatch):
    expected = curve(run())
    monkeypatch.delenv("IACV_STRICT")
    monkeypatch.delattr(IN_THE_TRACER)
    with pytest.warns(IACVWarning, match=r"refit engine.*bug in iacv-torch.*trace\.py"):
        close(curve(run()), expected)


def test_for_a_user_a_later_one_ends_only_the_curve(monkeypatch):
    monkeypatch.delenv("IACV_STRICT")
    monkeypatch.delattr(AT_AN_EVALUATION)
    with pytest.warns(IACVWarning, match="stopped tracking.*bug in iacv-torch"):
        run()


def test_the_users_error_is_not_called_ours():
    def step(module, batch):
        return cross_entropy(module, batch) if module.net.training else module.missing

    with pytest.raises(IACVError, match="AttributeError") as caught:
        watched(Module(mlp(), step), shuffled(classes()))
    assert not isinstance(caught.value, InternalError)
