"""Each example at a small size, and the code in the docs."""

import doctest
import importlib
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score

from iacv_torch import held_out
from tests.kit import ROOT, Module, adam, classes, close, mlp, shuffled

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")


def run(name, epochs, monkeypatch, *more):
    monkeypatch.setattr(sys, "argv", [name, "--epochs", str(epochs), *more])
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


def test_quickstart_beats_not_stopping(monkeypatch, capsys):
    run("quickstart", 150, monkeypatch)
    printed = capsys.readouterr().out
    stopped, unstopped = map(float, re.findall(r"Test loss, .*: ([\d.]+)", printed))
    assert stopped < 0.9 * unstopped
    assert "IACV stopped the run" in printed and "tensorboard --logdir" in printed


@pytest.mark.parametrize("name", ["cnn", "frozen_encoder", "plain_loop", "skorch_pipeline"])
def test_example_learns(name, monkeypatch):
    names = run(name, 3, monkeypatch)
    first, _, last = (names.get("iacv") or names["tracker"]).history
    assert last["loo_loss"] < first["loo_loss"]


def test_fine_tuning_scores_every_review(monkeypatch):
    iacv = run("fine_tune", 1, monkeypatch, "--reviews", "8")["iacv"]
    assert len(iacv.history) == 1 and iacv.loo_losses.isfinite().sum() == 8


def test_transfer_learning_scores_clean_images_through_the_unfreezing(monkeypatch):
    names = run("transfer", 2, monkeypatch, "--frozen-epochs", "1", "--images", "12")
    iacv, trained, loaded = names["iacv"], names["model"], names["loaded"]
    (validated,) = names["trainer"].validate(trained, held_out(names["clean"]), verbose=False)
    close(validated["val_loss"], iacv.best_score, 1e-4)
    assert len(iacv.history) == 2 and iacv.loo_losses.isfinite().all()
    assert "refit engine, 3 folds" in iacv.summary() and "augmentation" not in iacv.summary()
    close(loaded.state_dict(), trained.state_dict(), 0)


def test_lora_under_the_trainer_saves_its_adapter(monkeypatch, tmp_path):
    pytest.importorskip("transformers", "4.57")
    iacv = run("trainer_lora", 1, monkeypatch, "--reviews", "6")["iacv"]
    assert iacv.loo_losses.isfinite().all() and (tmp_path / "reviews/adapter_config.json").exists()


def test_the_clinical_table_ends_in_a_calibrated_file(monkeypatch):
    names = run("clinical", 4, monkeypatch, "--trials", "2")
    risk, deaths = names["risk"], names["y_test"] == 1
    assert abs(risk.mean() - deaths.float().mean()) < 0.05
    assert names["covered"][deaths].mean() > 0.8 and risk[deaths].mean() > 2 * risk.mean()
    repeated, baseline, y = names["repeated"], names["baseline"], names["y"]
    theirs = np.mean([roc_auc_score(y, logits) for logits in baseline])
    assert repeated.fold_ids.shape == baseline.shape == (5, len(y))
    close(names["difference"], repeated.best_score - float(theirs), 1e-4)


def test_the_forecast_beats_last_week_and_its_intervals_hold(monkeypatch):
    names = run("forecast", 10, monkeypatch)
    assert names["error"] < names["naive"] and 0.85 < names["coverage"] < 0.97


def test_the_lasso_path_is_exact_leave_one_out(monkeypatch):
    names = run("lasso", 40, monkeypatch)
    x, y, keeps = names["x"].double(), names["y"].double(), 1 - torch.eye(442)
    assert "hessian rule, leave-one-out" in names["iacv"].summary()
    for l1, result in zip(names["PENALTIES"], names["iacv"].search_results, strict=True):
        weights = torch.zeros_like(x)  # row i is the fit without sample i
        for _ in range(40):
            slopes = 2 * ((weights @ x.T - y) * keeps) @ x / 442
            weights = torch.nn.functional.softshrink(weights - 0.1 * slopes, 0.1 * l1)
        close(result["best_score"], ((weights * x).sum(1) - y).square().mean().item(), 1e-5)


def test_mislabelled_samples_are_found(monkeypatch):
    assert run("mislabelled", 4, monkeypatch)["found"] >= 35


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")
def test_molecules_are_learned(monkeypatch):
    pytest.importorskip("torch_geometric")
    pytest.importorskip("datamol")
    first, _, last = run("molecules", 3, monkeypatch)["iacv"].history
    assert last["loo_loss"] < first["loo_loss"]


def test_ddp():
    command = [sys.executable, ROOT / "examples" / "ddp.py", "--epochs", "2"]
    printed = subprocess.run(
        command, capture_output=True, text=True, check=True, timeout=200
    ).stdout
    assert "on each rank" in printed and len(re.findall("Best epoch +1 ", printed)) == 1


PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


class Model(Module):
    def __init__(self):
        super().__init__(mlp(), optimizer=adam)

    def forward(self, x):
        return self.net(x)


WITH_CODE = [page for page in PAGES if python_blocks(page) and page.name != "example.md"]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_code_in_the_docs_runs(page):
    """A page runs as it stands, after the example's model. The API's leave one to the reader."""
    names = {"__name__": "__main__"}
    if page.name == "trainers.md":
        pytest.importorskip("transformers", "4.57")
    if "(example.md)" in page.read_text():
        exec(python_blocks(ROOT / "docs" / "example.md")[0], names)
    elif page.name in ("README.md", "api.md"):
        data = classes(32)
        names |= {
            "Model": Model,
            "model": Model(),
            "loader": shuffled(data, 16),
            "x": data.tensors[0],
        }
    for block in python_blocks(page):
        exec(compile(block, page.name, "exec"), names)
    assert any(
        getattr(value, "__module__", "").startswith("iacv_torch") for value in names.values()
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_in_the_docs_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings]


def test_docstring_examples():
    paths = [path for path in (ROOT / "iacv_torch").rglob("*.py") if ">>>" in path.read_text()]
    names = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]
    modules = [importlib.import_module(name.removesuffix(".__init__")) for name in names]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
