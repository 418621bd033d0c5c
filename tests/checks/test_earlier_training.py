"""Weights that an earlier run has scored are refused, and its fresh ones are not."""

import copy

import pytest
import torch
from torch import nn

from iacv_torch.checks.earlier_training import Data, EarlierTrainingCheck
from iacv_torch.errors import Leak
from iacv_torch.results.recognition import sketches_of

DATA = Data(7, [0.25, 0.5])


def test_a_bias_that_has_come_back_to_its_fresh_value_is_no_sign_of_training():
    fresh = nn.Linear(5, 7)
    EarlierTrainingCheck(model := copy.deepcopy(fresh), DATA).before_update()
    model.load_state_dict({name: 2 * value for name, value in fresh.state_dict().items()})
    (resumed := EarlierTrainingCheck(model, DATA)).resume()
    resumed.before_update()
    model.load_state_dict({"weight": torch.randn(7, 5), "bias": fresh.bias})
    resumed.note_scored([sketches_of(dict(model.named_parameters()))])

    EarlierTrainingCheck(fresh, DATA).before_update()
    with pytest.raises(Leak, match="weight has"):
        EarlierTrainingCheck(copy.deepcopy(model), DATA).before_update()
