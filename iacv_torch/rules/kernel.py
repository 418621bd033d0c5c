"""The paper's rule in closed form, for a model that is linear in its tracked weights.

With features xᵣ, the loss's slope sᵣ and curvature Wᵣ at row r's outputs, and a shadow's offset D,
the shadow's gradient is the real one plus  Σᵣ Wᵣ·D·xᵣ xᵣᵀ − Σ_left out (sᵣ + Wᵣ·D·xᵣ) xᵣᵀ.
"""

import torch
from torch import Tensor

from iacv_torch.rules.rule import LeftOut, minus, plus
from iacv_torch.shadows.groups import Tensors
from iacv_torch.trace.graph.replay import Replayed
from iacv_torch.trace.head import LinearHead
from iacv_torch.trace.reader import Reading
from iacv_torch.trace.trace import Trace

MOST_OUTPUTS = 32  # each row's curvature holds outputs² numbers
_BLOCKS, _ROWS_WORTH_BLOCKS = 8, 4096


def multiplications(head: LinearHead, rows: int, shadows: int) -> tuple[int, int]:
    """The cost of a step with the dense Hessian, and with the factored one."""
    size = head.output_count * head.width
    return (rows + shadows) * size**2, shadows * rows * (2 * size + head.output_count**2)


class Kernel:
    def __init__(self, trace: Trace, head: LinearHead, relative: bool) -> None:
        self._head, self._relative = head, relative
        self._keep, survey = trace.keep_all, trace.survey
        self._loss = trace.function([trace.loss], [trace.keep, *head.outputs])
        # Without its terms, the loss is its penalty.
        self._no_terms = [self._keep.new_zeros(survey.shapes[term]) for term in trace.terms]
        has_penalty = trace.reads_weights([trace.loss], trace.terms)
        self._penalty = trace.function([trace.loss], trace.terms) if has_penalty else None
        self._derivatives = Replayed(self._derivatives_at_outputs)
        self._pack, self._unpack = Replayed(self._as_matrices), Replayed(self._as_gradients)

    def __call__(
        self, reading: Reading, shadows: Tensors, buffers: Tensors, left_out: LeftOut
    ) -> tuple[Tensors, Tensors]:
        assert left_out.unused is None  # each row is left out by one shadow at most
        left_out_by = left_out.by
        count, real = len(shadows[0]), (reading.weights, reading.constants)
        offsets = shadows if self._relative else minus(shadows, reading.weights)
        ((features, slopes, curvatures),) = self._derivatives(None, *real)
        ((matrices,),) = self._pack(count, offsets, reading.constants)
        dense, factored = multiplications(self._head, len(left_out_by), count)
        form = _dense if dense < factored else _factored
        change = form(matrices, features, slopes, curvatures, left_out_by)
        (gradients,) = self._unpack(count, [change], offsets, *real, reading.gradient)
        return gradients, buffers

    def _derivatives_at_outputs(self, weights: Tensors, constants: Tensors) -> list[Tensors]:
        head = self._head
        outputs = head.real_outputs(weights, constants)

        @torch.func.grad
        def slope_at(z: Tensor) -> Tensor:
            return self._loss([self._keep, *head.split(z)], weights, [], constants)[0].reshape(())

        slopes, times_curvature = torch.func.vjp(slope_at, outputs)[:2]
        # Rows don't interact, so one product per output gives that column for every row.
        basis = torch.eye(head.output_count, dtype=outputs.dtype, device=outputs.device)
        columns = basis[:, None].expand(-1, *outputs.shape)
        curvatures = torch.func.vmap(times_curvature)(columns)[0].transpose(0, 1)
        return [[head.features(constants, outputs.dtype), slopes, curvatures]]

    def _as_matrices(self, offsets: Tensors, constants: Tensors) -> list[Tensors]:
        return [[torch.func.vmap(self._head.matrix, (0, None))(offsets, constants)]]

    def _as_gradients(
        self, change: Tensors, offsets: Tensors, weights: Tensors, constants: Tensors, real: Tensors
    ) -> list[Tensors]:
        pull_back = torch.func.vjp(lambda w: self._head.matrix(w, constants), weights)[1]
        (gradients,) = torch.func.vmap(pull_back)(change[0])
        if (penalty := self._penalty) is not None:
            slope_at = torch.func.grad(
                lambda w: penalty(self._no_terms, w, [], constants)[0].reshape(())
            )
            times_hessian = torch.func.vjp(slope_at, weights)[1]
            gradients = plus(gradients, torch.func.vmap(times_hessian)(offsets)[0])
        return [gradients if self._relative else plus(gradients, real)]


def _factored(
    matrices: Tensor, x: Tensor, slopes: Tensor, curvatures: Tensor, left_out_by: Tensor
) -> Tensor:
    count, outputs, width = matrices.shape
    moved = (x @ matrices.reshape(-1, width).T).reshape(len(x), count, outputs)
    change = moved * curvatures if outputs == 1 else moved @ curvatures
    is_left_out = left_out_by[:, None] == torch.arange(count, device=left_out_by.device)
    change = torch.where(is_left_out[..., None], -slopes[:, None], change)
    return (change.reshape(len(x), -1).T @ x).reshape(matrices.shape)


def _dense(
    matrices: Tensor, x: Tensor, slopes: Tensor, curvatures: Tensor, left_out_by: Tensor
) -> Tensor:
    count, outputs, width = matrices.shape
    # One buffer serves three purposes in turn: fresh memory costs as much as the arithmetic.
    buffer, lines = x.new_empty(max(count, len(x)), outputs, width), x[:, None]
    blocks = [
        _summed_outer(x, torch.mul(column, lines, out=buffer[: len(x)]).flatten(1))
        for column in curvatures.split(1, 2)
    ]
    hessian = torch.cat(blocks) if outputs > 1 else blocks[0]

    # Picking the rows would read from a device, so there the others count for zero.
    rows, shadows = (
        _left_out_rows(left_out_by, count)
        if left_out_by.is_cpu
        else (None, left_out_by.clamp(0, count - 1))
    )
    if rows is not None:
        lines, slopes, curvatures = (t.index_select(0, rows) for t in (lines, slopes, curvatures))
    mine = matrices[: len(lines)] if shadows is None else matrices.index_select(0, shadows)
    moved = torch.mul(mine, lines, out=buffer[: len(lines)]).sum(2, keepdim=True)
    own_slopes = (torch.addcmul if outputs == 1 else torch.baddbmm)(
        slopes[..., None], curvatures, moved
    )

    if shadows is not None and not left_out_by.is_cpu:
        own_slopes = torch.where((left_out_by == shadows)[:, None, None], own_slopes, 0)

    change = buffer[:count]
    torch.mm(matrices.flatten(1), hessian, out=change.flatten(1))
    if shadows is None:
        change[: len(lines)].addcmul_(own_slopes, lines, value=-1)
        return change
    return change.index_add_(0, shadows, own_slopes * lines, alpha=-1)


def _summed_outer(left: Tensor, right: Tensor) -> Tensor:
    """leftᵀ·right. Over many rows, a few blocks are faster than one product."""
    if len(left) < _ROWS_WORTH_BLOCKS:
        return left.T @ right
    if extra := len(left) % _BLOCKS:
        return left[:extra].T @ right[:extra] + _summed_outer(left[extra:], right[extra:])
    return torch.bmm(left.unflatten(0, (_BLOCKS, -1)).mT, right.unflatten(0, (_BLOCKS, -1))).sum(0)


def _left_out_rows(left_out_by: Tensor, count: int) -> tuple[Tensor | None, Tensor | None]:
    """The rows that the stack leaves out, and the shadow of each. None stands for 0, 1, 2, ..."""
    in_order = torch.arange(min(count, len(left_out_by)), device=left_out_by.device)
    if torch.equal(left_out_by, in_order):
        return None, None
    rows = ((left_out_by >= 0) & (left_out_by < count)).nonzero()[:, 0]
    shadows = left_out_by.index_select(0, rows)
    if len(rows) == count:
        by_shadow = torch.full_like(rows, -1).scatter_(0, shadows, rows)
        if bool(by_shadow.min() >= 0):
            return by_shadow, None
    return rows, shadows
