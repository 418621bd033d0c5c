"""Two ranks whose step calls collectives, and that a signal stops. Run it as a script."""

import datetime
import tempfile
from unittest import mock

import torch
import torch.distributed as dist
from torch.nn import functional as F
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

from iacv_torch import IACVError, IACVTracker
from iacv_torch.shadows import ranks
from tests.kit import classes, mlp


def plain(model, batch):
    return F.cross_entropy(model(batch[0]), batch[1])


def logging(model, batch):
    loss = plain(model, batch)
    dist.all_reduce(loss.detach().clone())
    dist.all_gather_object([None, None], {"loss": loss.item()})
    dist.barrier()
    return loss


def dividing_by_all(model, batch):
    total = batch[0].abs().sum()
    dist.all_reduce(total)
    return plain(model, batch) / total


def outcome(step, method):
    torch.manual_seed(0)
    model, data = DistributedDataParallel(mlp()), classes(24)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    loader = DataLoader(data, 6, sampler=DistributedSampler(data, shuffle=False))
    tracker = IACVTracker(model, optimizer, step, loader, method=method, folds=3)
    try:
        for batch in tracker.batches():
            optimizer.zero_grad()
            tracker.step(batch).backward()
            optimizer.step()
    except IACVError as error:
        return str(error)
    return tracker.evaluate()["loo_loss"]


def main(rank, meeting_file):
    timeout = datetime.timedelta(seconds=30)
    dist.init_process_group("gloo", f"file://{meeting_file}", timeout, world_size=2, rank=rank)
    found = {
        (step.__name__, method): outcome(step, method)
        for step in (plain, logging, dividing_by_all)
        for method in ("auto", "refit")
    }
    both = ranks.Ranks(True, torch.device("cpu"))
    found["together"] = both.all_arrive("step 3")
    ranks.MEETING_SECONDS = 0.2
    found["apart"] = both.all_arrive(f"step {4 + rank}")
    found["on this machine"] = both.on_this_machine
    ranks.PIECE_BYTES = 300
    with mock.patch.object(dist, "gather_object", wraps=dist.gather_object) as sending:
        found["gathered"] = both.gather(torch.arange(100 + 400 * rank), everywhere=False)
    found["largest piece"] = max(len(call.args[0]) for call in sending.call_args_list)
    dist.barrier()
    if not rank:
        torch.save(found, "found.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.start_processes(main, (f"{folder}/meeting",), 2, start_method="fork")
