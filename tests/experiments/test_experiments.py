"""The paper's SGD, the experiments' numbers, and the command that runs them."""

import csv
import statistics
from pathlib import Path

import pytest
import torch
from matplotlib.image import imread
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

from iacv_torch.experiments.command import main
from iacv_torch.experiments.config import Case, Experiment, load
from iacv_torch.experiments.problem import Problem
from iacv_torch.experiments.sgd import PoissonBatchSampler, epoch_doubling
from iacv_torch.experiments.trial import run_trial
from tests.kit import ROOT, Module, classes, close
from tests.oracle import check_against_refits, entropies

pytestmark = pytest.mark.usefixtures("float64")

TINY = """\
algorithm: gd  # λ is tiny
trials: 1
features: 3
nonzero: 2
penalty: 1e-3
checkpoints: 2
cases:
  - {samples: 30, steps: 4}
"""


def written(text=TINY, name="tiny.yaml", encoding="utf-8"):
    Path(name).write_text(text, encoding=encoding)
    return name


def read_csv(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_batch_sizes_are_binomial_and_every_sample_is_as_likely():
    sampler = PoissonBatchSampler(20, 2, 4000, seed=0)
    batches = list(sampler)
    sizes = torch.tensor([len(batch) for batch in batches]).double()
    counts = torch.tensor([i for batch in batches for i in batch]).bincount()
    assert len(batches) == len(sampler) == 4000
    assert sizes.var().item() == pytest.approx(20 * 0.1 * 0.9, rel=0.1)
    assert (sizes == 0).double().mean().item() == pytest.approx(0.9**20, abs=0.02)
    assert counts.tolist() == pytest.approx([400] * 20, abs=4 * 19)  # 19 is a standard deviation
    assert batches == list(PoissonBatchSampler(20, 2, 4000, seed=0)) != list(sampler)


def test_epoch_doubling():
    optimizer = torch.optim.SGD([nn.Parameter(torch.ones(1))], lr=8.0)
    schedule, rates = epoch_doubling(optimizer, 3), []
    for _ in range(22):
        rates.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        schedule.step()
    assert rates == [8] * 3 + [4] * 6 + [2] * 12 + [1]


@pytest.mark.parametrize("start_empty", [False, True])
@pytest.mark.parametrize("method", ["exact", "linearized"])
def test_poisson_batches_with_empty_ones_against_refits(method, start_empty):
    dataset, batches = classes(8), list(PoissonBatchSampler(8, 1.2, 14, seed=0))
    first = next(batch for batch in batches if batch)
    batches = [[] if start_empty else first, *batches]
    assert [] in batches[2:] and len({len(batch) for batch in batches}) > 2

    def collate(samples):
        if not samples:
            return [part[:0] for part in dataset.tensors]
        return torch.utils.data.default_collate(samples)

    def optimizer(module):
        sgd = torch.optim.SGD(module.parameters(), lr=0.3, weight_decay=0.1)
        schedule = {"scheduler": epoch_doubling(sgd, 4), "interval": "step"}
        return {"optimizer": sgd, "lr_scheduler": schedule}

    check_against_refits(
        Module(nn.Linear(4, 3), lambda m, b: entropies(m, b).sum(), optimizer),
        DataLoader(dataset, batch_sampler=batches, collate_fn=collate),
        lambda m, b, keep: (entropies(m, b) * keep).sum(),
        entropies,
        settings={"method": method},
        epochs=1,
    )


@pytest.mark.parametrize(("algorithm", "batch_size"), [("gd", None), ("sgd", 1), ("proxgd", None)])
def test_a_trials_errors_against_the_papers_recursions(algorithm, batch_size):
    case = Case(30, 12, batch_size)
    experiment = Experiment(algorithm, [case], 1, 3, 2, penalty=0.01, first_epoch=3, checkpoints=2)
    found = {(m.method, m.measure): m.value for m in run_trial(experiment, case, 0) if m.step == 12}
    problem = Problem(experiment, case, 0)
    (x, y), batches = problem.data, [rows for _, rows in problem.batches()]
    assert any(not len(rows) for rows in batches) == (algorithm == "sgd")
    decay, l1 = (0.0, 0.3) if algorithm == "proxgd" else (0.6, 0.0)
    theta, iacv, exact = torch.zeros(3), torch.zeros(30, 3), torch.zeros(30, 3)
    for step, rows in enumerate(batches):
        lr = 0.5 / 30 if batch_size is None else ([0.5] * 3 + [0.25] * 6 + [0.125] * 3)[step]
        a, b, keep = x[rows], y[rows], 1 - torch.eye(30)[:, rows]
        chance = torch.sigmoid(a @ theta)
        expanded = chance + chance * (1 - chance) * ((iacv - theta) @ a.T)
        residuals = chance - b, keep * (expanded - b), keep * (torch.sigmoid(exact @ a.T) - b)
        theta, iacv, exact = (
            F.softshrink(w - lr * (r @ a + decay * w), lr * l1)
            for w, r in zip((theta, iacv, exact), residuals, strict=True)
        )
    estimates = {"iacv": iacv, "baseline": theta}
    if not l1:
        chance = torch.sigmoid(x @ theta)
        own = (chance * (1 - chance))[:, None, None] * x[:, :, None] * x[:, None]
        gradients = ((1 - torch.eye(30)) * (chance - y)) @ x + decay * theta
        full = own.sum(0) + decay * torch.eye(3)
        estimates["ns"] = theta - ((full - own).inverse() @ gradients[..., None])[..., 0]
        estimates["ij"] = theta - gradients @ full.inverse()

    def cv_loss(weights):
        return F.binary_cross_entropy_with_logits((x * weights).sum(1), y).item()

    for name, weights in estimates.items():
        close(found[name, "approximation_error"], (weights - exact).norm(dim=1).mean().item())
        close(found[name, "relative_cv_error"], abs(cv_loss(weights) / cv_loss(exact) - 1))


def test_the_command_writes_panels_and_numbers(capsys):
    sgd = written(TINY.replace("gd", "sgd").replace("4}", "4, batch_size: 30}"), "other.yaml")
    main(["--config", written(), sgd, "--trials", "3", "--steps", "5", "--workers", "1"])
    printed = capsys.readouterr()
    assert "6/6 trials" in printed.err and "other: n=30, K=30, p=3, 5 steps" in printed.out
    assert imread("results/tiny.png").std() > 0.05
    trials, keys = read_csv("results/tiny_trials.csv"), ("case", "measure", "method", "step")
    summary = read_csv("results/tiny.csv")
    assert len(summary) == 2 * (4 + 4 + 2) and {row["step"] for row in summary} == {"2", "5"}
    for row in summary:
        values = {float(t["value"]) for t in trials if all(t[key] == row[key] for key in keys)}
        assert len(values) == 3
        quartiles = statistics.quantiles(values, method="inclusive")
        close([float(row[key]) for key in ("lower", "median", "upper")], quartiles, 1e-14)
        if row["step"] == "5" and row["measure"] != "seconds":
            assert f"{quartiles[1]:.1e}" in printed.out


def test_a_worker_process_gives_the_same_numbers():
    errors = []
    for workers in ("1", "2"):
        main(["--config", written(), "--workers", workers, "--output", workers])
        errors.append(
            [r for r in read_csv(f"{workers}/tiny_trials.csv") if r["measure"] != "seconds"]
        )
    assert errors[0] == errors[1] != []


def test_the_configs_hold_the_papers_settings():
    experiments = [load(path) for path in (ROOT / "configs").glob("paper_*.yaml")]
    cases = {
        (e.algorithm, e.features, c.samples, c.batch_size) for e in experiments for c in e.cases
    }
    assert cases == {
        *((algorithm, 20, n, None) for algorithm in ("gd", "proxgd") for n in (250, 1000)),
        *(("sgd", 20, 1000, size) for size in (100, 400)),
        ("gd", 50, 5000, None),
    }
    settings = {(e.nonzero, e.step_size, e.penalty, e.first_epoch) for e in experiments}
    assert settings == {(5, 0.5, 1e-6, 1000)}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_configs_saved_by_other_editors(encoding):
    expected = Experiment("gd", [Case(30, 4)], 1, 3, 2, penalty=1e-3, checkpoints=2)
    assert load(Path(written(encoding=encoding))) == expected


def test_a_config_in_another_code_page_is_refused_for_that():
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        load(Path(written(encoding="cp1253")))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("penalty", "penatly", "penatly"),
        ("steps: 4", "steps: 4, batchsize: 3", "batchsize"),
        ("gd", "adam", "algorithm"),
        ("gd", "sgd", "needs a batch_size"),
        ("trials: 1", "trials: many", "trials"),
        ("trials: 1", "trials: 0", "trials must be 1 or more"),
        ("trials: 1", "", "trials"),
        ("nonzero: 2", "nonzero:", "nonzero"),
        ("nonzero: 2", "nonzero: 9", "nonzero must be from 0 to 3"),
        ("samples: 30", "samples: 2", "samples must be 4 or more"),
        ("samples: 30", f"samples: {10**12}", "samples must be at most 100,000"),
        ("steps: 4", f"steps: {10**400}", "steps must be at most"),
        ("trials: 1", "trials: 10001", "trials must be at most"),
        ("trials: 1", "trials: 1\ntrials: 2", "trials is given again in line"),
        ("steps: 4", "steps: 4, steps: 5", "steps is given again in line"),
        ("}", "", "line"),
        (TINY, "", "algorithm"),
    ],
)
def test_a_bad_config_gets_a_message(old, new, message):
    with pytest.raises(SystemExit, match=rf"(?s)error: tiny\.yaml: .*{message}"):
        main(["--config", written(TINY.replace(old, new))])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--config", "absent.yaml"], "absent.yaml: No such file"),
        (["--config", "tiny.yaml"], "both write tiny.png"),
        (["--trials", "0"], "trials must be"),
        (["--steps", str(10**9)], "steps must be at most"),
        (["--workers", "0"], "workers must be"),
        (["--output", "tiny.yaml"], "exists"),
    ],
)
def test_a_bad_option_gets_a_message(arguments, message):
    with pytest.raises(SystemExit, match=message):
        main(["--config", written(), *arguments])


def test_a_run_that_diverges_gets_a_message():
    with pytest.raises(SystemExit, match=r"tiny, n=30, trial 0: .*lower step_size"):
        main(["--config", written(TINY + "step_size: 1.0e+200\n"), "--workers", "1"])
