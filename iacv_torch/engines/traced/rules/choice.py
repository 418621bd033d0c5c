"""The rule for a method and a trace, and what it costs."""

from dataclasses import dataclass

from iacv_torch.engines.traced.graph.nodes import ancestors, descendants
from iacv_torch.engines.traced.objective.flow import VIEWS
from iacv_torch.engines.traced.objective.head import LinearHead, linear_head
from iacv_torch.engines.traced.objective.trace import Trace
from iacv_torch.engines.traced.rules.exact import exact
from iacv_torch.engines.traced.rules.hessian import hessian
from iacv_torch.engines.traced.rules.kernel import MOST_OUTPUTS, Kernel, multiplications
from iacv_torch.engines.traced.rules.linearized import linearized
from iacv_torch.engines.traced.rules.rule import Rule, over_shadows

GENERAL_RULES = {"hessian": hessian, "linearized": linearized, "exact": exact}

# Per shadow, in forward passes of the tracked part: (products, activations held at once).
# `exact` makes three, but they take as long as four: its shadows share no matrix.
_PASSES = {"hessian": (7, 4.0), "linearized": (4, 2.0), "exact": (4, 2.0)}
_FREE = VIEWS | {"expand", "detach", "alias"}
_NORM_PASSES = 2  # beside the one that makes its output
ELEMENT_COST = 20  # an elementwise operation takes about as long as this many multiplications


def kernel_head(trace: Trace) -> LinearHead | None:
    head = linear_head(trace)
    return head if head and head.output_count <= MOST_OUTPUTS else None


def rule_for(method: str, trace: Trace, relative: bool) -> Rule:
    if (method, relative) not in trace.derived:
        head = kernel_head(trace) if method == "hessian" else None
        trace.derived[method, relative] = (
            Kernel(trace, head, relative)
            if head
            else over_shadows(GENERAL_RULES[method](trace), relative)
        )
    return trace.derived[method, relative]


@dataclass(frozen=True)
class Forward:
    """The size of one forward pass."""

    work: int  # in multiplications, of the tracked part
    frozen_work: int
    activation_bytes: int
    constant_bytes: int  # of the constants that belong to rows


def forward_size(trace: Trace) -> Forward:
    if "forward" not in trace.derived:
        rows = trace.rows
        nodes = [n for n in ancestors([trace.original_loss]) if n.op and n.name not in _FREE]
        work = {n: rows.multiplications.get(n, 0) + ELEMENT_COST * rows.size(n) for n in nodes}
        norms = [node for node in nodes if node.name == "kept_batch_norm"]
        work |= {node: _NORM_PASSES * ELEMENT_COST * rows.size(node.args[0]) for node in norms}
        weighted = descendants(trace.weights, ancestors([trace.original_loss]))
        tracked = [node for node in nodes if node in weighted]
        # Frozen layers behind a BatchNorm run for each shadow, but only forward.
        forward_only = [node for node in nodes if node in rows.tracked and node not in weighted]
        held = [*tracked, *(node.args[0] for node in norms if node in weighted)]
        constants = [n for n in trace.constants if n in rows.shapes and rows.owner(n) is not None]
        trace.derived["forward"] = Forward(
            sum(work[node] for node in tracked) + sum(work[node] for node in forward_only) // 3,
            sum(work[node] for node in nodes if node not in rows.tracked),
            sum(map(rows.bytes, held)) + 2 * max(map(rows.bytes, forward_only), default=0),
            sum(map(rows.bytes, constants)),
        )
    return trace.derived["forward"]


def step_work(method: str, trace: Trace, shadows: int) -> int:
    """The multiplications, or their worth in time, that the rule takes for one batch."""
    if method == "hessian" and (head := kernel_head(trace)):
        dense, factored = multiplications(head, trace.size, shadows)
        elementwise = 4 * ELEMENT_COST * shadows * trace.size * head.output_count
        return dense if dense < factored else factored + elementwise
    return shadows * _PASSES[method][0] * forward_size(trace).work


def working_bytes(method: str, trace: Trace, weight_bytes: int) -> int:
    """The memory that the rule needs for each shadow of a chunk."""
    if method == "hessian" and (head := kernel_head(trace)):
        rows = min(trace.size, head.output_count * head.width)  # beyond that, the dense form wins
        return 2 * weight_bytes + 24 * rows * head.output_count * (rows == trace.size)
    return int(_PASSES[method][1] * forward_size(trace).activation_bytes) + 2 * weight_bytes


def fixed_bytes(method: str, trace: Trace) -> int:
    """The memory that the rule needs however many shadows there are."""
    size = forward_size(trace)
    shared = 3 * size.activation_bytes + 2 * size.constant_bytes
    if method == "hessian" and (head := kernel_head(trace)):
        width = head.output_count * head.width
        dense = width * (2 * width + trace.size) if width < 2 * trace.size else 0
        shared += 8 * (dense + trace.size * head.output_count**2)
    return shared
