"""The callback with checkpoints, loggers, workers, signals and a large module."""

import csv
import signal
from datetime import timedelta
from pathlib import Path
from unittest.mock import Mock

import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback, ModelCheckpoint, OnExceptionCheckpoint
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch.utils.data import DataLoader, Dataset, get_worker_info

from iacv_torch import IACVCallback, IACVError
from tests.kit import Module, adam, classes, close, cross_entropy, curve, fit, mlp, watched

LOADER = DataLoader(classes(12), 6)
REFIT = {"method": "refit", "folds": 2}


def seeded(**options):
    torch.manual_seed(0)
    return Module(mlp(), **options)


def saved_weights(path):
    return torch.load(path, weights_only=False)["state_dict"]


def test_a_timed_checkpoint_is_scored_by_the_weights_that_it_saves():
    def scores(folder, **schedule):
        saver = ModelCheckpoint(folder, "{step}", "iacv/loo_loss", save_top_k=-1, **schedule)
        fit(seeded(), LOADER, IACVCallback(**REFIT), saver, enable_checkpointing=True)
        return {Path(path).stem: score.item() for path, score in saver.best_k_models.items()}

    counted = scores("counted", every_n_train_steps=1)
    timed = scores("timed", train_time_interval=timedelta(microseconds=1))
    assert len(set(counted.values())) == 4 and "step=3" in timed  # in the middle of an epoch
    close(timed, {name: counted[name] for name in timed})


def test_a_csv_logger_has_each_row_on_disk_before_the_next_epoch():
    def read(trainer, _):
        path = Path(trainer.logger.log_dir, "metrics.csv")
        rows = csv.DictReader(path.read_text().splitlines() if path.exists() else [])
        on_disk([float(row["iacv/loo_loss"]) for row in rows])

    on_disk, callback = Mock(), IACVCallback(**REFIT)
    reader = LambdaCallback(on_train_epoch_start=read)
    fit(seeded(), LOADER, callback, reader, epochs=3, logger=CSVLogger("logs"))
    seen = [call.args[0] for call in on_disk.call_args_list]
    close(seen, [curve(callback)[:epoch] for epoch in range(3)], 1e-6)


class Centred(Dataset):
    """Only a worker knows the centre."""

    def __init__(self):
        self.samples, self.centre = classes(12), 0.0

    def __len__(self):
        return len(self.samples)

    def __getitem__(self, index):
        x, y = self.samples[index]
        return x - self.centre, y


def set_centre(worker):
    get_worker_info().dataset.centre = 2.0


def test_a_data_set_that_only_workers_set_up_is_refused():
    loader = DataLoader(Centred(), 6, num_workers=1, worker_init_fn=set_centre)
    with pytest.raises(IACVError, match=r"workers give other samples.*worker_init_fn"):
        watched(seeded(), loader, **REFIT)


def test_a_linked_last_checkpoint_keeps_the_last_weights_under_patience():
    module, callback = seeded(), IACVCallback(patience=2, min_delta=9, warmup=1, **REFIT)
    saver = ModelCheckpoint("saved", "{epoch}", save_last="link")
    trainer = fit(module, LOADER, callback, saver, epochs=9, enable_checkpointing=True)
    best, last = seeded(), seeded()
    fit(best, LOADER, epochs=2)
    fit(last, LOADER, epochs=4)
    assert trainer.current_epoch == 4
    close(module.state_dict(), best.state_dict(), 0)
    close(saved_weights("saved/last.ckpt"), last.state_dict(), 0)


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs POSIX signals")
@pytest.mark.filterwarnings("ignore:.*was called without a model", "ignore:.*no last checkpoint")
def test_sigterm_in_a_shadows_step_leaves_real_weights_and_a_checkpoint_that_resumes():
    def step(module, batch):
        is_shadow = not torch.equal(module.net[0].weight, before.net[0].weight)
        in_second_update = module.current_epoch == module.global_step == 1
        if in_second_update and is_shadow and not sent.called:
            sent()
            signal.raise_signal(signal.SIGTERM)
        return cross_entropy(module, batch)

    def handler(*_):  # Lightning calls it after its own
        heard(module.net[0].weight.detach().clone())

    loader, sent, heard = DataLoader(classes(12), 12), Mock(), Mock()
    before, after = seeded(optimizer=adam), seeded(optimizer=adam)
    fit(before, loader, epochs=1)
    fit(after, loader, epochs=2)
    module, saver = seeded(step=step, optimizer=adam), OnExceptionCheckpoint(".", "cut")
    usual = signal.signal(signal.SIGTERM, handler)
    try:
        with pytest.raises(SIGTERMException):
            fit(module, loader, IACVCallback(**REFIT), saver, epochs=4, enable_checkpointing=True)
    finally:
        signal.signal(signal.SIGTERM, usual)
    assert sent.call_count == heard.call_count == 1
    found = heard.call_args.args[0]  # the handler may run on either side of the update
    assert any(torch.equal(found, real.net[0].weight) for real in (before, after))
    close(module.state_dict(), after.state_dict(), 0)
    close(saved_weights("cut.ckpt"), after.state_dict(), 0)

    whole, resumed = seeded(optimizer=adam), seeded(optimizer=adam)
    expected = watched(whole, loader, 4, **REFIT)
    callback = watched(resumed, loader, 4, {"ckpt_path": "cut.ckpt"}, **REFIT)
    close(resumed.state_dict(), whole.state_dict(), 0)
    close(curve(callback), curve(expected))


def test_the_members_of_an_ensemble_share_a_large_vocabulary():
    module = seeded()
    module.vocabulary = {str(index): index for index in range(100_000)}
    first, second = watched(module, LOADER, 1, **REFIT).ensemble().members
    assert first.vocabulary is second.vocabulary and first.vocabulary == module.vocabulary
    assert not torch.equal(first.net[0].weight, second.net[0].weight)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*reduce_range")
def test_quantization_aware_training_is_unchanged():
    quantization = pytest.importorskip("torch.ao.quantization")

    def prepared():
        torch.manual_seed(0)
        net = quantization.QuantWrapper(mlp())
        net.qconfig = quantization.get_default_qat_qconfig()
        return Module(quantization.prepare_qat(net))

    alone, followed = prepared(), prepared()
    fit(alone, LOADER)
    assert len(watched(followed, LOADER, folds=2).history) == 2
    close(followed.state_dict(), alone.state_dict(), 0)
