"""Which row each element belongs to: the algebra of owners, and `Rows` on small recordings.

Expected owners are either written out, or found by changing one row at a time and seeing which
elements of the result change.
"""

import pytest
import torch
from torch.nn import functional as F

from iacv_torch.engines.traced.graph.recorder import Recorder
from iacv_torch.engines.traced.objective.owners import (
    MIXED,
    NOBODY,
    along_axis,
    compact,
    in_full,
    is_leading,
    is_per_row,
    merge,
    pool,
)
from iacv_torch.engines.traced.objective.rows import Rows
from iacv_torch.errors import IACVError


def owner(entries):
    return torch.tensor(entries, dtype=torch.int32)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (1, 1, 1),
        (0, 1, MIXED),
        (0, NOBODY, 0),
        (NOBODY, NOBODY, NOBODY),
        (MIXED, 1, MIXED),
        (MIXED, NOBODY, MIXED),
    ],
)
def test_merging_and_pooling_two_elements(first, second, expected):
    for a, b in [(first, second), (second, first)]:
        assert merge([owner([a]), owner([b])]).tolist() == [expected]
        assert pool(owner([a, b]), [0]).tolist() == [expected]


def test_merge_broadcasts_as_the_values_do():
    assert merge([owner([[0], [1]]), owner([0, 1])]).tolist() == [[0, MIXED], [MIXED, 1]]


def test_merge_skips_values_without_rows_and_adds_leading_axes():
    assert merge([None, None]) is None
    assert merge([None, owner([0, 1])], dims=3).tolist() == [[[0, 1]]]


@pytest.mark.parametrize(
    ("axes", "expected"),
    [
        ([], [[0, 0, NOBODY], [NOBODY, 1, NOBODY]]),
        ([0], [[0, MIXED, NOBODY]]),
        ([1], [[0], [1]]),
        ([-1], [[0], [1]]),
        ([0, 1], [[MIXED]]),
    ],
)
def test_pool_keeps_its_axes_at_size_one(axes, expected):
    assert pool(owner([[0, 0, NOBODY], [NOBODY, 1, NOBODY]]), axes).tolist() == expected


def test_pool_of_a_value_without_rows_has_none():
    assert pool(None, [0]) is None


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ([[0, 0, 0], [1, 1, 1]], [[0], [1]]),
        ([[0, 1], [0, 1]], [[0, 1]]),
        ([[2, 2], [2, 2]], [[2]]),
        ([[0, 1], [1, 0]], [[0, 1], [1, 0]]),
    ],
)
def test_compact_shrinks_only_the_constant_axes(entries, expected):
    assert compact(owner(entries)).tolist() == expected


def test_compact_undoes_an_expansion():
    assert compact(owner([[0], [1]]).expand(2, 5)).tolist() == [[0], [1]]


def test_per_row_means_exactly_one_row_for_each_element():
    assert is_per_row(owner([[1, 0], [1, 1]]))
    assert not is_per_row(owner([0, MIXED]))
    assert not is_per_row(owner([0, NOBODY]))
    assert not is_per_row(None)


def test_leading_means_the_rows_in_order_along_the_first_axis():
    assert is_leading(owner([[0], [1], [2]]), 3)
    assert not is_leading(owner([[1], [0], [2]]), 3)
    assert not is_leading(owner([[0, 1, 2]]), 3)
    assert not is_leading(owner([[0], [1]]), 3)
    assert not is_leading(None, 3)


def follow(function, x, weight, *extra):
    """Record `function(x, weight, *extra)`, and return its `Rows` and the result's node.

    `weight` is tracked. The other tensors are the batch, with rows first.
    """
    tensors = [x, weight, *extra]
    recorder = Recorder()
    nodes = [recorder.add_input(tensor) for tensor in tensors]
    with recorder:
        result = function(*tensors)
    output, tracked = recorder.node(result), nodes[1]
    values = dict(zip(nodes, tensors, strict=True))
    owners = {n: along_axis(len(x), 0, values[n].dim()) for n in nodes if n is not tracked}
    return Rows([output], values | recorder.outside, owners, [tracked]), output


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def follow_small(function, *extra):
    """`follow` on a batch of 3 rows by 2 features, with a weight of 2 by 2."""
    return follow(function, noise(3, 2), noise(2, 2, seed=1), *extra)


def row_of_each_element(function, *extra):
    rows, output = follow_small(function, *extra)
    return in_full(rows.owner(output), rows.shapes[output]).tolist()


def test_a_linear_layer_keeps_rows_apart():
    def layer(x, weight):
        return F.linear(x, weight, weight[0]).relu()

    assert row_of_each_element(layer) == [[0, 0], [1, 1], [2, 2]]


def test_rows_follow_a_transpose_and_a_reshape():
    assert row_of_each_element(lambda x, w: (x @ w).T) == [[0, 1, 2], [0, 1, 2]]
    assert row_of_each_element(lambda x, w: (x @ w).reshape(2, 3)) == [[0, 0, 1], [1, 2, 2]]
    assert row_of_each_element(lambda x, w: (x @ w).T.reshape(3, 2)) == [[0, 1], [2, 0], [1, 2]]


def test_a_sum_over_rows_mixes_them_and_a_sum_over_features_does_not():
    assert row_of_each_element(lambda x, w: (x @ w).sum(0)) == [MIXED, MIXED]
    assert row_of_each_element(lambda x, w: (x @ w).sum(1)) == [0, 1, 2]


def test_a_statistic_of_the_data_alone_belongs_to_no_row():
    assert row_of_each_element(lambda x, w: x.mean(0)) == [NOBODY, NOBODY]
    assert row_of_each_element(lambda x, w: (x - x.mean(0)) @ w) == [[0, 0], [1, 1], [2, 2]]


def test_a_statistic_of_the_outputs_mixes_every_row():
    assert row_of_each_element(lambda x, w: x @ w - (x @ w).mean(0)) == [[MIXED, MIXED]] * 3


def test_an_index_from_the_batch_permutes_rows_and_becomes_a_guard():
    def permuted(x, weight, order):
        return (x @ weight)[order]

    order = torch.tensor([2, 0, 1])
    assert row_of_each_element(permuted, order) == [[2, 2], [0, 0], [1, 1]]
    rows, _ = follow_small(permuted, order)
    assert [guard.tolist() for guard in rows.guards.values()] == [[2, 0, 1]]


def test_an_index_from_the_outputs_mixes_rows():
    def ranked(x, weight):
        return x[(x @ weight)[:, 0].argsort()]

    assert row_of_each_element(ranked) == [[MIXED, MIXED]] * 3


def test_a_mask_from_the_outputs_is_refused():
    with pytest.raises(IACVError, match="mask computed from the model's output"):
        follow_small(lambda x, w: (x @ w > 0).nonzero())


def test_a_fixed_index_needs_no_guard():
    rows, _ = follow_small(lambda x, w: (x @ w)[torch.arange(2, -1, -1)])
    assert not rows.guards


def test_picking_each_rows_label_needs_no_guard():
    def picked(x, weight, labels):
        return (x @ weight).gather(1, labels[:, None])

    labels = torch.tensor([1, 0, 1])
    assert row_of_each_element(picked, labels) == [[0], [1], [2]]
    assert not follow_small(picked, labels)[0].guards


def test_a_mask_from_the_batch_drops_rows_and_becomes_a_guard():
    def masked(x, weight, mask):
        return (x @ weight)[mask]

    mask = torch.tensor([True, False, True])
    assert row_of_each_element(masked, mask) == [[0, 0], [2, 2]]
    rows, _ = follow_small(masked, mask)
    assert [guard.tolist() for guard in rows.guards.values()] == [[True, False, True]]


def test_a_lookup_belongs_to_the_row_of_its_index():
    tokens = torch.tensor([[1], [1], [0]])
    expected = [[[0, 0]], [[1, 1]], [[2, 2]]]
    assert row_of_each_element(lambda x, w, t: F.embedding(t, w), tokens) == expected
    assert row_of_each_element(lambda x, w, t: w[t], tokens) == expected


def test_a_penalty_has_no_owner():
    rows, output = follow_small(lambda x, w: w.square().sum())
    assert rows.owner(output) is None


def test_batch_norm_passes_on_no_other_row():
    # Each shadow takes the statistics from the rows that it keeps.
    def normalized(x, weight):
        return F.batch_norm(x @ weight, None, None, training=True)

    assert row_of_each_element(normalized) == [[0, 0], [1, 1], [2, 2]]


def test_padding_within_a_row_belongs_to_that_row():
    assert row_of_each_element(lambda x, w: F.pad(x @ w, (0, 1))) == [[0] * 3, [1] * 3, [2] * 3]


# Every axis has this length, so that no shape tells which one runs over the rows.
N = 4


def owners_by_experiment(function, x):
    """For each element of `function(x)`, the one row that changes it, or `NOBODY` or `MIXED`."""
    usual = function(x)
    changed = torch.zeros(len(x), *usual.shape, dtype=torch.bool)
    for row in range(len(x)):
        for shift in (-20, 20):  # far enough both ways to move any maximum
            other = x.clone()
            other[row] += shift + noise(*x.shape[1:], seed=2)
            changed[row] |= (function(other) - usual).abs() > 1e-9
    count = changed.sum(0)
    expected = changed.int().argmax(0)
    expected[count == 0] = NOBODY
    expected[count > 1] = MIXED
    return expected


def found_and_expected(operator):
    """The owners of `operator(h, w)` by `Rows` and by experiment.

    `h` is an activation of shape (N, N, N), with rows first, and `w` a weight of shape (N, N).
    """

    def function(x, weight):
        return operator(x * weight, weight)

    x, weight = noise(N, N, N), noise(N, N, seed=1).abs() + 0.5
    rows, output = follow(function, x, weight)
    found = in_full(rows.owner(output), rows.shapes[output])
    return found, owners_by_experiment(lambda x: function(x, weight), x)


def written_through_a_view(h, w):
    h[0] += h[1]
    return h


ORDER = torch.tensor([2, 0, 3, 1])

OPERATORS = {
    "permute": lambda h, w: h.permute(1, 2, 0),
    "reshape across rows": lambda h, w: h.transpose(0, 1).reshape(2, -1),
    "roll": lambda h, w: h.roll(1, 0),
    "split": lambda h, w: h.split([1, 3])[1],
    "cat with a weight": lambda h, w: torch.cat([w[None], h]),
    "diagonal": lambda h, w: h.diagonal(0, 0, 1),
    "write through a view": written_through_a_view,
    "elementwise within rows": lambda h, w: h.tanh() * h + w,
    "elementwise with one row": lambda h, w: h * h[0],
    "elementwise with the transpose": lambda h, w: h + h.transpose(0, 1),
    "softmax within rows": lambda h, w: h.log_softmax(-1),
    "softmax over rows": lambda h, w: h.log_softmax(0),
    "sum that drops an axis before the rows": lambda h, w: h.transpose(0, 1).sum(0),
    "max with indices": lambda h, w: h.max(1).values,
    "total": lambda h, w: h.sum(),
    "total of one row": lambda h, w: h[2].sum(),
    "product with rows on the right": lambda h, w: w @ h[:, 0].T,
    "product over rows": lambda h, w: w @ h[:, 0],
    "product of all pairs": lambda h, w: h[:, 0] @ h[:, 1].T,
    "product with a bias from rows": lambda h, w: torch.addmm(h[:, 0].T, h[:, 1], w),
    "product with a vector": lambda h, w: h[:, 0] @ w[0],
    "product with a vector of rows": lambda h, w: w @ h[:, 0, 0],
    "attention": lambda h, w: (h @ h.mT / 100).softmax(-1) @ h,
    "convolution": lambda h, w: F.conv1d(h, w[..., None]),
    "convolution along rows": lambda h, w: F.conv1d(h.transpose(0, 2), w.expand(2, N, N)),
    "convolution with rows as channels": lambda h, w: F.conv1d(h.transpose(0, 1), w[..., None]),
    "max pool": lambda h, w: F.max_pool2d(h[:, None], 2),
    "group norm": lambda h, w: F.group_norm(h, 2, w[0], w[1]),
    "layer norm": lambda h, w: F.layer_norm(h.transpose(0, 1), [N], w[0], w[1]),
    "layer norm over rows": lambda h, w: F.layer_norm(h.transpose(0, 1), [N, N]),
    "padding with new rows": lambda h, w: F.pad(h, (0, 0, 0, 0, 1, 2)),
    "gather of rows": lambda h, w: h[:, 0].gather(0, torch.stack([ORDER, ORDER.flip(0)])),
    "index_select of rows": lambda h, w: h.index_select(0, ORDER),
    "index_select within rows": lambda h, w: h.index_select(1, ORDER),
    "adjacent indices": lambda h, w: h.transpose(0, 1)[:, ORDER, ORDER.flip(0)],
    "separated indices": lambda h, w: h.transpose(0, 1)[ORDER, :, ORDER],
    "index_put": lambda h, w: h.index_put([ORDER[:2]], h[2:]),
    "scatter within rows": lambda h, w: h.scatter_add(2, ORDER.expand(N, N, N), h),
    "probed, within rows": lambda h, w: F.interpolate(h, scale_factor=2.0, mode="linear"),
    "probed, with a weight": lambda h, w: torch.cdist(h[:, 0], w),
}

# `Rows` may answer `MIXED` for these where a single row would be true.
OVERESTIMATED = {
    "cumulative sum over rows": lambda h, w: h.cumsum(0),
    "scatter over rows": lambda h, w: h.scatter_add(0, ORDER[:, None, None].expand(N, N, N), h),
    "accumulating index_put": lambda h, w: h.index_put([ORDER[:2]], h[2:], accumulate=True),
    "probed, all pairs": lambda h, w: torch.cdist(h[:, 0], h[:, 1]),
    "probed, across rows": lambda h, w: torch.linalg.inv(h[:, 0]),
    "probed, rows last": lambda h, w: F.interpolate(h.transpose(0, 2), size=7, mode="linear"),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_each_element_belongs_to_the_row_that_changes_it(name):
    found, expected = found_and_expected(OPERATORS[name])
    assert found.tolist() == expected.tolist()


@pytest.mark.parametrize("name", OVERESTIMATED)
def test_an_unsure_answer_is_mixed_and_never_a_wrong_row(name):
    found, expected = found_and_expected(OVERESTIMATED[name])
    assert (expected == MIXED).any()
    assert ((found == expected) | (found == MIXED)).all()
