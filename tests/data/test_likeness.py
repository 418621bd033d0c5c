from functools import partial

import pytest
import torch
from torch.utils.data import DataLoader

from iacv_torch import IACVError
from iacv_torch.data.likeness import require_same_samples
from iacv_torch.data.samples import SampleSource


def source(samples):
    return SampleSource(DataLoader(samples, 4, collate_fn=list), torch.device("cpu"), lambda b: b)


def test_samples_that_cannot_be_compared_pass_only_as_the_same_data_set():
    closed = [lambda index=index: index for index in range(20)]
    require = partial(require_same_samples, source(closed))
    require(source(closed))
    with pytest.raises(IACVError, match="carry their label or an id"):
        require(source(closed[::-1]))
