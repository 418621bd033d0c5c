"""Runs a step again from the state in which it began, and keeps its graph.

The recording names the nodes that matter afterwards: the loss, the batch's tensors, the weights,
and each buffer before and after. It is made at the real weights inside the sandbox, with plain
kernels, and any write to a tensor from outside the step is undone.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from iacv_torch._torch import plain_kernels
from iacv_torch.data.batches import copy_batch, tensors_in
from iacv_torch.errors import IACVError
from iacv_torch.lines import at
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.sandbox.step_state import Place, StepState
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.step.masking import MaskedOutput
from iacv_torch.step.outputs import Step, loss_of, under
from iacv_torch.step.predictions import Pair
from iacv_torch.step.terms import pair_of
from iacv_torch.trace.fused import RefuseFusedDropout
from iacv_torch.trace.graph.nodes import Node, ancestors, descendants
from iacv_torch.trace.graph.recorder import Recorder
from iacv_torch.trace.rewrites import expand_squared_norms, rewrites_for
from iacv_torch.trace.taps import Tap, listening, tappable


@dataclass
class Recording:
    loss: Node
    batch: list[Node]
    outside: dict[Node, Tensor]  # all else that the step read, as it was at the start
    places: dict[Node, Place]  # where those that belong to a module are kept
    weights: dict[str, Node]  # the optimizer's parameters that the step read
    buffers: dict[str, Node]
    new_buffers: dict[str, Node]
    reshaped: set[str]  # the buffers that the step has given another shape
    random: list[Node]
    taps: dict[Node, Tap]
    keep: Node  # this and the next two are those of the step's `Mask`
    terms: list[Node]
    divisors: set[Node]
    pair: Pair[Node] | None  # only of a step that scores
    reads_values: bool  # whether a tensor's value reached Python

    def differing(self, model: TrackedModel) -> tuple[list[str], list[str]]:
        """The names of the weights and buffers that differ between shadows after this step.

        `refit` carries every buffer that a step writes to. Here the graph shows which of them the
        weights reach, so that one which only counts for a log doesn't cost the paper's rule.
        """
        nodes = ancestors([self.loss, *self.new_buffers.values()])
        blocked = {node for node in nodes if not node.differentiable}
        reached = set(ancestors([self.loss], stop=blocked)) - blocked
        weights = [n for n, node in self.weights.items() if node in reached or n in model.weights]
        sources = [self.weights[name] for name in weights]
        sources += [node for name, node in self.buffers.items() if name in model.carried]
        from_batch = descendants(self.batch, nodes)
        averages = [n for n in nodes if n.name == "running_average" and n in from_batch]
        counts = [node.args[2] for node in averages if isinstance(node.args[2], Node)]
        moved = descendants([*sources, *averages, *counts], nodes)
        buffers = [name for name, node in self.new_buffers.items() if node in moved]
        if reshaped := self.reshaped.intersection(buffers):
            raise IACVError(f"The step changes the shape of the buffer {min(reshaped)}.")
        return weights, buffers


def record(sandbox: Sandbox, step: Step, batch: Any, start: StepState) -> Recording:
    """Record a step that is `masked`."""
    model = sandbox.model
    _refuse_narrow_weights(model)
    recorder = Recorder(rewrites_for(model.module), follow_autograd=True)
    taps: dict[Node, Tap] = {}

    def note_tap(tap: Tap, tensor: Tensor) -> None:
        taps.setdefault(recorder.node(tensor), tap)

    with sandbox.isolated(at=start) as places, plain_kernels(), torch.enable_grad():
        buffer_places = model.buffer_places()
        old = {name: table[key] for name, (table, key) in buffer_places.items()}
        buffers = {name: recorder.node(tensor) for name, tensor in old.items()}
        copied = copy_batch(batch)
        inputs = [recorder.add_input(tensor) for tensor in tensors_in(copied)]
        try:
            with listening(tappable(model.module), note_tap), recorder:
                output = step(copied)
        finally:
            recorder.undo_writes()
        new = {name: recorder.node(table[key]) for name, (table, key) in buffer_places.items()}
        reshaped = {n for n, (t, key) in buffer_places.items() if t[key].shape != old[n].shape}

    if recorder.random and model.device.type != "cpu":
        with sandbox.isolated(at=start), torch.enable_grad():
            under(RefuseFusedDropout(), step)(copy_batch(batch))

    loss = loss_of(output)
    if loss is None:
        raise IACVError(
            "The step returned None for a batch that IACV must score, or on being run again. "
            "Pass a loss_fn that gives the per-sample losses of any batch."
        )
    loss_node = recorder.node(loss)
    loss_node.differentiable &= loss.requires_grad
    expand_squared_norms([loss_node])
    nodes = {id(tensor): node for node, tensor in recorder.outside.items()}
    candidates = model.weights | model.optimized()
    weights = {name: nodes[id(p)] for name, p in candidates.items() if id(p) in nodes}
    _refuse_writes(weights, recorder)
    assert isinstance(output, MaskedOutput)
    mask, pair = output.mask, None
    if (
        output.heard
        and mask.keep.dim() == 2
        and (found := pair_of(output.heard, mask.keep.shape[1]))
    ):
        prediction, target = recorder.node(found.prediction), recorder.node(found.target)
        pair = Pair(prediction, target, found.link, found.ignored_label)
    return Recording(
        loss=loss_node,
        batch=inputs,
        outside=recorder.outside,
        places={node: places[key] for key, node in nodes.items() if key in places},
        weights=weights,
        buffers=buffers,
        new_buffers={name: node for name, node in new.items() if node is not buffers[name]},
        reshaped=reshaped,
        random=recorder.random,
        taps=taps,
        reads_values=recorder.read_values,
        pair=pair,
        keep=recorder.node(mask.keep),
        terms=list(map(recorder.node, mask.terms)),
        divisors=set(map(recorder.node, mask.divisors)),
    )


def _refuse_narrow_weights(model: TrackedModel) -> None:
    for name, parameter in model.optimized().items():
        if parameter.requires_grad and parameter.element_size() < 4:
            raise IACVError(
                f"{name} is {parameter.dtype}, so each shadow has to round its own updates."
            )


def _refuse_writes(weights: dict[str, Node], recorder: Recorder) -> None:
    written = recorder.written_at
    for name, node in weights.items():
        if node in written and isinstance(recorder.outside[node], nn.Parameter):
            raise IACVError(
                f"The step changes the parameter {name} in place{at(written[node])}. The shadows "
                "can't follow that. Express a constraint such as max_norm as a parametrization, "
                "or as the prox of iacv_torch.optim.ProximalSGD."
            )
