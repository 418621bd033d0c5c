"""What real devices do and the CPU doesn't, as kernels for the stand-in."""

from contextlib import ExitStack, contextmanager

import torch
from torch.nn import functional as F

from iacv_torch._torch import composite_form

aten = torch.ops.aten

_library = torch.library.Library("quirks", "DEF")
_library.define(
    "attention_mask(Tensor like, float dropout_p) -> Tensor", tags=torch.Tag.nondeterministic_seeded
)
_library.impl(
    "attention_mask",
    lambda like, p: torch.rand_like(like).flip(-1) > p,
    "CompositeExplicitAutograd",
)
_library.impl("attention_mask", torch.library.fallthrough_kernel, "Autograd")


@torch.library.custom_op("quirks::affine", mutates_args=())
def affine(x: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor) -> torch.Tensor:
    """An operator that no table knows, and `torch.func` can't differentiate."""
    return x @ weight.T + bias


affine.register_autograd(
    lambda context, slopes: (slopes @ context.w, slopes.T @ context.x, slopes.sum(0)),
    setup_context=lambda ctx, inputs, output: vars(ctx).update(x=inputs[0], w=inputs[1]),
)


def unknown_operator(stand_in):
    return stand_in.kernels({"linear": affine}, "AutogradPrivateUse1")


def whole_operators(stand_in):
    """MPS has kernels for all of `linear` and `max_pool2d`."""

    def linear_backward(x, slopes, weight, wanted):
        rows = slopes.reshape(-1, len(weight))
        return slopes @ weight, rows.T @ x.reshape(len(rows), -1), rows.sum(0)

    def pool_backward(slopes, x, size, stride=(), padding=0, dilation=1, ceil=False):
        options = size, stride, padding, dilation, ceil
        where = aten.max_pool2d_with_indices(x, *options)[1]
        return aten.max_pool2d_with_indices_backward(slopes, x, *options, where)

    table = {"linear": F.linear, "linear_backward": linear_backward}
    table |= {"max_pool2d": aten.max_pool2d, "max_pool2d_backward": pool_backward}
    return stand_in.kernels({name: stand_in.on_host(kernel) for name, kernel in table.items()})


def fused_attention(stand_in):
    """Like CUDA's, it draws other masks than the math backend."""

    def attention(q, k, v, attn_mask=None, dropout_p=0.0, *rest, **options):
        if not torch.backends.cuda.flash_sdp_enabled():
            plain = composite_form(aten.scaled_dot_product_attention.default)
            return plain(q, k, v, attn_mask, dropout_p, *rest, **options)
        weights = (q @ k.mT / q.shape[-1] ** 0.5).softmax(-1)
        mask = torch.ops.quirks.attention_mask(weights.detach(), dropout_p)
        return (weights * mask / (1 - dropout_p)) @ v

    return stand_in.kernels({"scaled_dot_product_attention": attention}, "AutogradPrivateUse1")


def _dropout(stand_in, is_other):
    def dropout(x, p, train):
        mask = torch.rand(x.shape, device=x.device) > p
        mask = mask.flip(0) if is_other(x) else mask
        return x * mask / (1 - p), mask

    return stand_in.kernels({"native_dropout": dropout})


def masks_by_layout(stand_in):
    """CUDA's dropout picks its kernel by strides and alignment."""
    return _dropout(stand_in, lambda x: x.storage_offset() % 4 or not x.is_contiguous())


def masks_by_backend(stand_in):
    """Other masks, for a reason that nothing shows."""
    return _dropout(stand_in, lambda _: torch.backends.cudnn.enabled)


def asserting_entropy(stand_in, on_assert):
    """CUDA's `binary_cross_entropy` asserts inside its kernel, which ends the process."""

    def entropy(chances, *rest):
        if not ((chances >= 0) & (chances <= 1)).all():
            on_assert()
        return aten.binary_cross_entropy(chances.nan_to_num().clamp(0, 1), *rest)

    return stand_in.kernels({"binary_cross_entropy": stand_in.on_host(entropy)})


def _products(stand_in, change):
    table = {"mm": torch.mm, "addmm": torch.addmm}
    return stand_in.kernels({k: stand_in.on_host(change(op)) for k, op in table.items()})


def noise(stand_in, size=3e-6):
    """Sums in another order each time, whatever the seeds."""
    generator = torch.Generator().manual_seed(0)

    def noisy(op):
        def kernel(*args, **kwargs):
            result = op(*args, **kwargs)
            return result * (1 + size * torch.randn(result.shape, generator=generator))

        return kernel

    return _products(stand_in, noisy)


@contextmanager
def tf32(stand_in):
    """Factors keep ten bits. As on CUDA, the shape decides whether a kernel rounds them."""

    def rounded(x):
        return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)

    def rounding(op):
        def kernel(*args, **kwargs):
            *bias, left, right = args
            if len(left) % 2 == 0:
                left, right = rounded(left), rounded(right)
            return op(*bias, left, right, **kwargs)

        return kernel

    with ExitStack() as stack:
        stack.callback(torch.set_float32_matmul_precision, "highest")
        torch.set_float32_matmul_precision("high")
        stack.enter_context(_products(stand_in, rounding))
        yield
