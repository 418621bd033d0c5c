"""A model, its data and the means to rerun its step, without a Trainer or a run."""

import torch
from torch.utils.data import DataLoader

from iacv_torch.data.probing import probe_layout
from iacv_torch.data.samples import SampleSource
from iacv_torch.sandbox.sandbox import Sandbox
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.schedule import Schedule
from iacv_torch.step.analysis import Analysis
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import Reruns


class Bench:
    """`loss(net, batch)` is the step. `real` is that step on the loader's first batch."""

    def __init__(self, net, loss, dataset, size=8):
        self.net, self.step = net, lambda batch: loss(net, batch)
        self.model = TrackedModel(net, torch.optim.SGD(net.parameters(), 0.1))
        self.model.track(list(self.model.optimized()), [])
        self.sandbox = Sandbox(self.model)
        data = SampleSource(DataLoader(dataset, size), self.model.device, lambda batch: batch)
        self.layout = probe_layout(data, self.sandbox.isolated)
        self.reruns = Reruns(self.sandbox, data, Schedule())
        self.learned = Analysis(self.reruns, self.layout, loss_fn=None)
        self.batch, start = list(dataset[:size]), self.sandbox.step_state()
        self.real = RealStep(self.step, self.batch, torch.arange(size), 1.0, start, 0)
        self.trials = self.learned.trials(self.real)

    def form(self):
        self.learned.training.prepare(self.trials)
        return self.learned.training.form
