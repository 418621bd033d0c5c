"""A sample's digest depends on its values, and on nothing else."""

import pytest
import torch
from torch.utils.data import Subset, TensorDataset

from iacv_torch.data.digests import fields, table_digests


def digests(sample):
    return [field.digest for field in fields(sample)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.bool, torch.complex64])
def test_views_have_the_digests_of_their_copies(dtype):
    table = torch.randn(6, 40).relu().to(dtype)
    views = [table[1], table[2], table[:, 3], table[4].conj(), table[:0], table[2:4].T]
    copies = [view.resolve_conj().clone(memory_format=torch.contiguous_format) for view in views]
    assert digests(tuple(views)) == digests(tuple(copies))
    assert len(set(digests(tuple(views)))) == len(views)


def test_a_table_gives_its_samples_digests_at_once():
    table = TensorDataset(torch.randn(3, 9).T, torch.arange(9), torch.randn(9, 2, 50_000))
    dataset, indices = Subset(Subset(table, torch.arange(1, 9)), [5, 0, -1, 2]), [3, 0, 2, 1, 0]
    assert table_digests(dataset, indices).tolist() == [digests(dataset[i]) for i in indices]


def test_a_subclass_is_asked_for_each_sample():
    class Doubling(TensorDataset):
        def __getitem__(self, index):
            return (2 * self.tensors[0][index],)

    assert table_digests(Doubling(torch.ones(3)), [0]) is None
