"""Tiny fits of the frameworks that train under Lightning. See `frameworks`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, Subset

from benchmarks.frameworks.refits import BATCH_SIZE, EPOCHS, FOLDS, SAMPLES, Diary, Fitted, Mismatch
from iacv_torch import IACVCallback

SETTINGS = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}
Loss = Callable[[nn.Module, Any], Tensor]


class Module(pl.LightningModule):
    """For frameworks that have layers or losses, but no LightningModule."""

    def __init__(self, net: nn.Module, loss: Loss, lr: float) -> None:
        super().__init__()
        self.net, self.loss, self.lr = net, loss, lr

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self.loss(self.net, batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=self.lr, momentum=0.9)


def beginning(diary: Diary, lightning: Any = pl) -> Any:
    class Begin(lightning.Callback):
        def on_train_start(self, trainer: Any, module: nn.Module) -> None:
            diary.begin(module, trainer.optimizers[0], trainer.train_dataloader)

    return Begin()


def own_step(module: Any) -> Fitted:
    """The module's `training_step`, which can't log outside a fit."""

    def loss(batch: Any) -> Tensor:
        module.log = module.log_dict = lambda *_, **__: None
        output = module.training_step(batch, 0)
        return output["loss"] if isinstance(output, dict) else output

    return Fitted(loss)


def fit(
    module: Any, loader: Any, callbacks: list[Any], diary: Diary, lightning: Any = pl
) -> Fitted:
    callbacks = [*callbacks, beginning(diary, lightning)]
    lightning.Trainer(max_epochs=EPOCHS, callbacks=callbacks, **SETTINGS).fit(module, loader)
    return own_step(module)


def loader_of(samples: Any, kind: Any = DataLoader, **settings: Any) -> DataLoader:
    return kind(Subset(list(samples), range(SAMPLES)), BATCH_SIZE, shuffle=True, **settings)


def darts_model(callbacks: list[Any]) -> Any:
    from darts import TimeSeries
    from darts.models import NBEATSModel

    model = NBEATSModel(
        input_chunk_length=6,
        output_chunk_length=2,
        num_stacks=2,
        num_layers=1,
        layer_widths=8,
        batch_size=BATCH_SIZE,
        n_epochs=EPOCHS,
        optimizer_kwargs={"lr": 0.01},
        random_state=0,
        pl_trainer_kwargs=SETTINGS | {"callbacks": callbacks},
    )
    return model.fit(TimeSeries.from_values(torch.randn(SAMPLES + 7).numpy()))


def darts(callbacks: list[Any], diary: Diary) -> Fitted:
    if callbacks:
        with torch.random.fork_rng():
            check_darts_loading(IACVCallback(folds=FOLDS))
    return own_step(darts_model([*callbacks, beginning(diary)]).model)


def check_darts_loading(callback: Any) -> None:
    """Check the table's note: a saved model loads if it is trusted or clean, and only then."""
    from darts.utils.serialization.base import UnpicklingError

    model = darts_model([callback])
    model.save("whole.pt")
    model.save("clean.pt", clean=True)
    expected = model.predict(2).values()
    for loaded in (model.load("whole.pt", trusted=True), model.load("clean.pt")):
        forecast = loaded.predict(2, model.training_series).values()
        if not np.array_equal(forecast, expected):
            raise Mismatch("a loaded model gives another forecast")
    try:
        model.load("whole.pt")
    except UnpicklingError:
        return
    raise Mismatch("the note is out of date: a saved model loads as it is")


def geometric(callbacks: list[Any], diary: Diary) -> Fitted:
    from torch_geometric import data, loader
    from torch_geometric import nn as layers

    def loss(net: Any, batch: Any) -> Tensor:
        nodes = net["norm"](net["conv"](batch.x, batch.edge_index)).relu()
        return F.cross_entropy(net["head"](layers.global_mean_pool(nodes, batch.batch)), batch.y)

    graphs = [
        data.Data(torch.randn(n, 4), torch.randint(n, (2, 2 * n)), y=torch.randint(2, (1,)))
        for n in torch.randint(4, 9, (SAMPLES,)).tolist()
    ]
    net = nn.ModuleDict(
        {"conv": layers.GCNConv(4, 8), "norm": layers.BatchNorm(8), "head": nn.Linear(8, 2)}
    )
    return fit(Module(net, loss, 0.1), loader_of(graphs, loader.DataLoader), callbacks, diary)


def chemprop(callbacks: list[Any], diary: Diary) -> Fitted:
    from chemprop import data, models
    from chemprop import nn as layers
    from lightning import pytorch as lightning

    smiles = ["C" * n + end for n in range(1, 7) for end in ("O", "N", "Cl", "C(=O)O")]
    points = [data.MoleculeDatapoint.from_smi(one, torch.randn(1).numpy()) for one in smiles]
    loader = data.build_dataloader(data.MoleculeDataset(points), BATCH_SIZE, seed=0)
    model = models.MPNN(
        # Under ReLU, BatchNorm cancels some gradients, and Adam magnifies their rounding errors.
        layers.BondMessagePassing(d_h=8, activation="tanh"),
        layers.MeanAggregation(),
        layers.RegressionFFN(input_dim=8, hidden_dim=8),
        batch_norm=True,
        warmup_epochs=1,
        max_lr=0.02,
    )
    return fit(model, loader, callbacks, diary, lightning)


def survival(callbacks: list[Any], diary: Diary, likelihood: Any, outputs: int) -> Fitted:
    def loss(net: nn.Module, batch: Any) -> Tensor:
        return likelihood(net(batch[0]), batch[1], batch[2])

    columns = torch.randn(SAMPLES, 4), torch.rand(SAMPLES) < 0.8, torch.rand(SAMPLES) + 0.5
    net = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, outputs))
    return fit(Module(net, loss, 0.03), loader_of(zip(*columns, strict=True)), callbacks, diary)


def cox(callbacks: list[Any], diary: Diary) -> Fitted:
    from torchsurv.loss.cox import neg_partial_log_likelihood

    return survival(callbacks, diary, neg_partial_log_likelihood, 1)


def weibull(callbacks: list[Any], diary: Diary) -> Fitted:
    from torchsurv.loss.weibull import neg_log_likelihood_weibull

    return survival(callbacks, diary, neg_log_likelihood_weibull, 2)


def segmentation(callbacks: list[Any], diary: Diary) -> Fitted:
    import segmentation_models_pytorch as smp

    net = smp.Unet("resnet18", encoder_depth=2, encoder_weights=None, decoder_channels=(8, 4))
    dice, images = smp.losses.DiceLoss("binary"), torch.randn(SAMPLES, 3, 16, 16)
    module = Module(net, lambda net, batch: dice(net(batch[0]), batch[1]), 0.1)
    samples = zip(images, (images[:, :1] > 0).float(), strict=True)
    return fit(module, loader_of(samples), callbacks, diary)


def forecasting(callbacks: list[Any], diary: Diary) -> Fitted:
    import pandas as pd
    from lightning import pytorch as lightning
    from pytorch_forecasting import TemporalFusionTransformer, TimeSeriesDataSet

    times = np.arange(SAMPLES + 5)
    table = pd.DataFrame({"time": times, "series": "a", "value": torch.randn(len(times)).numpy()})
    windows = TimeSeriesDataSet(
        table,
        time_idx="time",
        target="value",
        group_ids=["series"],
        max_encoder_length=4,
        max_prediction_length=2,
        time_varying_known_reals=["time"],
        time_varying_unknown_reals=["value"],
    )
    model = TemporalFusionTransformer.from_dataset(
        windows, hidden_size=4, hidden_continuous_size=4, dropout=0.0, learning_rate=0.01
    )
    fit(model, windows.to_dataloader(batch_size=BATCH_SIZE), callbacks, diary, lightning)

    def loss(batch: Any) -> Tensor:  # its own step gives none outside a fit
        inputs, (targets, _) = batch
        packed = nn.utils.rnn.pack_padded_sequence(targets, inputs["decoder_lengths"], True, False)
        return model.loss(model(inputs)["prediction"], (packed, None))

    return Fitted(loss, lambda batch: batch[0]["decoder_lengths"].sum())


def detection(callbacks: list[Any], diary: Diary) -> Fitted:
    from torchvision.models.detection import FasterRCNN, faster_rcnn, rpn
    from torchvision.ops import MultiScaleRoIAlign

    backbone = nn.Sequential(nn.Conv2d(3, 4, 8, stride=8), nn.ReLU())
    backbone.out_channels = 4
    net = FasterRCNN(
        backbone,
        min_size=32,
        max_size=32,
        # With so few anchors, the samplers take them all, and no draw changes the loss.
        rpn_anchor_generator=rpn.AnchorGenerator(((16,),), ((1.0,),)),
        box_roi_pool=MultiScaleRoIAlign(["0"], 2, 2),
        box_head=faster_rcnn.TwoMLPHead(16, 8),
        box_predictor=faster_rcnn.FastRCNNPredictor(8, 3),
    )
    samples = [
        (torch.rand(3, 32, 32), {"boxes": torch.cat([at, at + 14], 1), "labels": label})
        for at, label in zip(
            16 * torch.rand(SAMPLES, 1, 2), torch.randint(1, 3, (SAMPLES, 1)), strict=True
        )
    ]
    module = Module(net, lambda net, batch: sum(net(*batch).values()), 0.05)
    loader = loader_of(samples, collate_fn=lambda rows: tuple(map(list, zip(*rows, strict=True))))
    fit(module, loader, callbacks, diary)

    def counts(batch: Any) -> Tensor:
        """Two of the losses are means over proposals, and two over the anchors with a label."""
        images, targets = net.transform(*batch)
        anchors = net.rpn.anchor_generator(images, [backbone(images.tensors)])
        labels, _ = net.rpn.assign_targets_to_anchors(anchors, targets)
        rows, labelled = len(targets), (torch.cat(labels) >= 0).sum()
        return torch.tensor([rows, rows, labelled, labelled])  # images have as many proposals

    # It gives a loss only in train mode, and has no layer that depends on the mode.
    return Fitted(
        lambda batch: torch.stack([*net(*batch).values()]), counts, to_eval=nn.Module.train
    )
