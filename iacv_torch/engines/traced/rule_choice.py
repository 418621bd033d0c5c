"""Gives the rule for a method and a trace, and says what work and memory it takes.

To add a rule, write it for one shadow (see `rule.OneShadow`), and enter it in `GENERAL_RULES`, in
`_HELD` and in `cost.RULE_PASSES`.
"""

from dataclasses import dataclass

from iacv_torch.engines import cost
from iacv_torch.rules.exact import exact
from iacv_torch.rules.hessian import hessian
from iacv_torch.rules.kernel import MOST_OUTPUTS, Kernel, multiplications
from iacv_torch.rules.linearized import linearized
from iacv_torch.rules.rule import Rule, over_shadows
from iacv_torch.trace.graph.nodes import VIEWS, ancestors, descendants
from iacv_torch.trace.head import LinearHead, linear_head
from iacv_torch.trace.trace import Trace, once_per_trace

GENERAL_RULES = {"hessian": hessian, "linearized": linearized, "exact": exact}

# For each shadow, the activations that are held at once, in those of a forward pass.
_HELD = {"hessian": 4.0, "linearized": 2.0, "exact": 2.0}
_FREE = VIEWS | {"expand", "detach", "alias"}


def kernel_head(trace: Trace) -> LinearHead | None:
    head = linear_head(trace)
    return head if head and head.output_count <= MOST_OUTPUTS else None


def rule_for(method: str, trace: Trace, relative: bool, has_unused: bool) -> Rule:
    """The rule, made once for each trace. The kernel can't leave out `unused` rows."""
    head = kernel_head(trace) if method == "hessian" and not has_unused else None

    def make() -> Rule:
        if head:
            return Kernel(trace, head, relative)
        return over_shadows(GENERAL_RULES[method](trace), relative)

    return trace.once(("rule", method, relative, head is None), make)


@dataclass(frozen=True)
class ForwardBytes:
    """The memory of one forward pass."""

    activations: int
    constants: int  # those that belong to rows


@once_per_trace
def forward_bytes(trace: Trace) -> ForwardBytes:
    survey, nodes = trace.survey, ancestors([trace.recorded_loss])
    weighted = descendants(trace.weights, nodes)
    nodes = [node for node in nodes if node.op and node.name not in _FREE]
    held = [node for node in nodes if node in weighted]
    held += [node.args[0] for node in held if node.name == "kept_batch_norm"]
    # Frozen layers behind a BatchNorm run for each shadow, but only forward.
    forward_only = [node for node in nodes if node in survey.tracked and node not in weighted]
    constants = [n for n in trace.constants if n in survey.shapes and n in survey.with_rows]
    return ForwardBytes(
        sum(map(survey.bytes, held)) + 2 * max(map(survey.bytes, forward_only), default=0),
        sum(map(survey.bytes, constants)),
    )


def step_work(method: str, trace: Trace, forward: cost.ForwardWork, shadows: int) -> int:
    """The multiplications, or their worth in time, that the rule takes for one batch."""
    if method == "hessian" and (head := kernel_head(trace)):
        dense, factored = multiplications(head, trace.size, shadows)
        elementwise = 4 * cost.ELEMENT * shadows * trace.size * head.output_count
        return dense if dense < factored else factored + elementwise
    return cost.rule_work(method, forward, shadows)


def working_bytes(method: str, trace: Trace, weight_bytes: int) -> int:
    """The memory that the rule needs for each shadow of a chunk."""
    if method == "hessian" and (head := kernel_head(trace)):
        rows = min(trace.size, head.output_count * head.width)  # beyond that, the dense form wins
        return 2 * weight_bytes + 24 * rows * head.output_count * (rows == trace.size)
    return int(_HELD[method] * forward_bytes(trace).activations) + 2 * weight_bytes


def fixed_bytes(method: str, trace: Trace) -> int:
    """The memory that the rule needs however many shadows there are."""
    size = forward_bytes(trace)
    shared = 3 * size.activations + 2 * size.constants
    if method == "hessian" and (head := kernel_head(trace)):
        width = head.output_count * head.width
        dense = width * (2 * width + trace.size) if width < 2 * trace.size else 0
        shared += 8 * (dense + trace.size * head.output_count**2)
    return shared
