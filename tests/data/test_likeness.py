from functools import partial

import pytest
import torch
from torch.utils.data import DataLoader, Dataset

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


def test_crops_that_are_each_standardized_are_told_by_their_roughness():
    class Series(Dataset):
        def __init__(self, order, length):
            self.order, self.length = order, length

        def __len__(self):
            return len(self.order)

        def __getitem__(self, index):
            crop = series[self.order[index]].roll(-int(torch.randint(301 - self.length, ())))
            crop = crop[: self.length]
            return (crop - crop.mean()) / crop.std()

    series = (torch.arange(300) * torch.rand(100, 1)).sin() + 0.1 * torch.randn(100, 300)
    require = partial(require_same_samples, source(Series(range(100), 150)))
    require(source(Series(range(100), 300)))
    with pytest.raises(IACVError, match="other samples"):
        require(source(Series(torch.randperm(100), 300)))
