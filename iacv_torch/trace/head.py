"""Recognizes a model that is linear in its tracked weights.

For such a model, as with a linear layer on a frozen backbone, the `hessian` rule and scoring have
closed forms of a few matrix products. The model is found in the graph and not by its modules'
classes, so `nn.Linear`, `x @ w + b` and `(x * w).sum(1)` all count. Each such product is a `Block`,
and `LinearHead` presents them all as one matrix.

The per-sample terms must read the weights only through the blocks' outputs. A penalty may read them
in any way.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import pad

from iacv_torch.shadows.groups import Tensors
from iacv_torch.trace.graph.nodes import CASTS, PRODUCTS, VIEWS, Node, ancestors
from iacv_torch.trace.trace import Trace, once_per_trace

# Operators whose effect on the gradient at nearby weights a Hessian doesn't describe.
_KINKS = {
    *("abs", "relu", "leaky_relu", "threshold", "hardtanh", "clamp", "clamp_min", "clamp_max"),
    *("max", "min", "amax", "amin", "maximum", "minimum", "sign", "sgn", "lt", "le", "gt", "ge"),
    *("linalg_vector_norm", "multi_margin_loss", "multilabel_margin_loss_forward", "detach"),
}


@dataclass
class Block:
    """One product in the graph: output = features @ weight + the biases, up to reshaping.

    The features are (rows, width), and the same for all shadows. The weight is (width, outputs),
    and each bias is (outputs,) or a single number. Both are tracked parameters, merely viewed or
    cast.
    """

    output: Node
    features: Node
    weight: Node
    width: int
    biases: list[Node] = field(default_factory=list)


class LinearHead:
    """All blocks as one product: outputs (rows, C) = features (rows, p) @ matrix (C, p)ᵀ.

    C is `output_count`, with the blocks' outputs side by side. p is `width`: each distinct tensor
    of features once, then a column of ones if any block has a bias. `is_smooth` says that no kink
    and no further product lies between the outputs or weights and the loss.
    """

    def __init__(self, trace: Trace, blocks: list[Block]) -> None:
        self._blocks = blocks
        self._size = trace.size
        self.outputs = [block.output for block in blocks]
        self._shapes = [trace.survey.shapes[node] for node in self.outputs]
        self._dtypes = [trace.survey.dtypes[node] for node in self.outputs]
        self._counts = [shape.numel() // trace.size for shape in self._shapes]
        self._widths = {block.features: block.width for block in blocks}
        self._positions = [trace.constants.index(node) for node in self._widths]
        self._has_bias = any(block.biases for block in blocks)
        self.output_count = sum(self._counts)
        self._feature_width = sum(self._widths.values())
        self.width = self._feature_width + (1 if self._has_bias else 0)
        parts = [node for block in blocks for node in (block.weight, *block.biases)]
        self._parts = trace.function([_uncast(node) for node in parts])
        self._outputs = trace.function(self.outputs)
        tail = [n for n in ancestors([trace.loss], {*self.outputs}) if n in trace.survey.tracked]
        # Only then does the Hessian at the real weights tell how the gradient changes nearby.
        self.is_smooth = not any(
            node.name in _KINKS or (node in trace.survey.layers and node not in self.outputs)
            for node in tail
        )

    def features(self, constants: Tensors, dtype: torch.dtype) -> Tensor:
        """The features, (rows, p), from a batch's constants."""
        parts = [constants[at].reshape(self._size, -1).to(dtype) for at in self._positions]
        if self._has_bias:
            parts.append(parts[0].new_ones(self._size, 1))
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0]

    def matrix(self, weights: Tensors, constants: Tensors) -> Tensor:
        """The weights as one matrix, (C, p), which is zero where a block doesn't read a feature.

        It is linear in `weights`, so it turns a shadow's offsets into the matrix's offset too.
        """
        parts = iter(self._parts([], weights, [], constants))  # each weight, then its biases
        lines = []
        for block, count in zip(self._blocks, self._counts, strict=True):
            line = next(parts).reshape(block.width, count).T
            order = list(self._widths)
            before = sum(self._widths[node] for node in order[: order.index(block.features)])
            if len(order) > 1:
                line = pad(line, (before, self._feature_width - before - block.width))
            if self._has_bias:
                biases = [next(parts).reshape(-1, 1).expand(count, 1) for _ in block.biases]
                line = torch.cat([line, sum(biases, line.new_zeros(count, 1))], 1)
            lines.append(line)
        return (torch.cat(lines) if len(lines) > 1 else lines[0]).to(weights[0].dtype)

    def outputs_by_row(self, stacks: Tensors, constants: Tensors) -> Tensor:
        """The outputs, (rows, C), of row i under weights i of these `stacks`.

        It goes block by block, since `matrix` and `features` would copy all of both.
        """
        of_each = torch.func.vmap(lambda weights: self._parts([], weights, [], constants))
        parts, lines = iter(of_each(stacks)), []
        position_of = dict(zip(self._widths, self._positions, strict=True))
        for block, count in zip(self._blocks, self._counts, strict=True):
            weights = next(parts).reshape(self._size, block.width, count)
            features = constants[position_of[block.features]].reshape(self._size, 1, -1)
            line = (features.to(weights.dtype) @ weights)[:, 0]
            lines.append(sum((next(parts).reshape(self._size, -1) for _ in block.biases), line))
        return torch.cat(lines, 1).to(stacks[0].dtype)

    def real_outputs(self, weights: Tensors, constants: Tensors) -> Tensor:
        """The outputs, (rows, C), computed by the step's own operators and not by `matrix`."""
        parts = [z.reshape(self._size, -1) for z in self._outputs([], weights, [], constants)]
        return (torch.cat(parts, 1) if len(parts) > 1 else parts[0]).to(weights[0].dtype)

    def split(self, outputs: Tensor) -> list[Tensor]:
        """(rows, C) as the values of the nodes in `self.outputs`."""
        parts = outputs.split(self._counts, 1) if len(self._counts) > 1 else [outputs]
        layouts = zip(parts, self._shapes, self._dtypes, strict=True)
        return [part.reshape(shape).to(dtype) for part, shape, dtype in layouts]


@once_per_trace
def linear_head(trace: Trace) -> LinearHead | None:
    """The trace's model as a `LinearHead`, or None if it is not one. The trace caches the answer.

    A step that has carried state, or a BatchNorm that reads `keep`, is never one.
    """
    stateless = not trace.buffers and not trace.runs
    return _find(trace) if trace.size and stateless else None


def _find(trace: Trace) -> LinearHead | None:
    readers = defaultdict(list)
    nodes = ancestors([trace.recorded_loss])
    for node in nodes:
        for source in node.inputs:
            readers[source].append(node)
    blocks = [block for node in nodes if (block := _block(node, trace, readers))]
    for block in blocks:
        _absorb_bias(block, trace, readers)
    if not blocks or trace.reads_weights(
        trace.without_penalty(), [block.output for block in blocks]
    ):
        return None
    return LinearHead(trace, blocks)


def _block(node: Node, trace: Trace, readers: dict[Node, list[Node]]) -> Block | None:
    """The block whose product is `node`, or None. `readers` lists the nodes that read each node.

    The product is a matrix product, or the `mul` of `(features * weight).sum(-1)`.
    """
    survey = trace.survey
    biases: list[Node] = []
    if node not in survey.tracked or node.kwargs:
        return None
    if node.name in PRODUCTS:
        *biases, features, weight = node.args
        biases = [bias for bias in biases if bias in survey.tracked]
    elif node.name == "mul" and len(node.inputs) == 2 and len(readers[node]) == 1:
        # The untracked operand sorts first.
        features, weight = sorted(node.inputs, key=lambda source: source in survey.tracked)
        node = readers[node][0]
        summed = node.name == "sum" and survey.size(node) == trace.size
        if not summed or survey.shapes[weight][-1:] != (survey.size(weight),):
            return None
    else:
        return None
    if features in survey.tracked or not survey.shapes[features]:
        return None
    width = survey.shapes[features][-1]
    count = survey.size(node) // trace.size  # of outputs for each row
    fits = survey.size(features) == trace.size * width and survey.size(weight) == width * count
    fits = fits and trace.survey.in_row_order(features) and trace.survey.in_row_order(node)
    if fits and _is_weight(weight, trace) and all(_is_bias(b, count, node, trace) for b in biases):
        return Block(node, features, weight, width, biases)
    return None


def _absorb_bias(block: Block, trace: Trace, readers: dict[Node, list[Node]]) -> None:
    """Take in a bias that is added after the product, as in `x @ w + b`."""
    node, survey = block.output, trace.survey
    while len(readers[node]) == 1:
        reader = readers[node][0]
        if survey.size(reader) != survey.size(node):
            return
        others = [source for source in reader.inputs if source is not node]
        if reader.name == "add" and len(others) == 1 and not reader.kwargs:
            if not _is_bias(others[0], survey.size(node) // trace.size, reader, trace):
                return
            block.output = reader
            block.biases.append(others[0])
        elif reader.name not in ("reshape", "squeeze", "unsqueeze", "select"):
            return
        node = reader


def _is_weight(node: Node, trace: Trace) -> bool:
    """Whether `node` is a tracked parameter, merely viewed or cast."""
    while node.name in VIEWS | CASTS:
        node = node.args[0]
    return node in trace.weights


def _uncast(node: Node) -> Node:
    """The same view of a parameter, in its own type: small offsets would not survive 16 bits."""
    if node.name in CASTS:
        return _uncast(node.args[0])
    if node.name in VIEWS and (source := _uncast(node.args[0])) is not node.args[0]:
        return Node(node.op, source, *node.args[1:], **node.kwargs)
    return node


def _is_bias(node: Node, count: int, output: Node, trace: Trace) -> bool:
    """Whether `node` is a tracked parameter with one number, or one for each of `count` outputs."""
    survey = trace.survey
    size = survey.size(node)
    per_output = size == count and survey.shapes[node][-1:] == survey.shapes[output][-1:] == (
        count,
    )
    return _is_weight(node, trace) and (size == 1 or per_output)
