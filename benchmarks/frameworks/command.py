"""Run other frameworks, unmodified, with the callback, and print the manual's table of them.

    python -m benchmarks.frameworks [--only NAME ...]

Each case is fitted with the callback and without it. The weights, buffers and torch's random state
must end bit-identical, and the held-out loss must equal that of refits by hand. The exit status is
1 if a case fails. A framework that isn't installed is only reported.
"""

import argparse
import contextlib
import io
import logging
import os
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module, metadata
from typing import Any

import pytorch_lightning as pl
import torch

from benchmarks.common import plan_of, print_row
from benchmarks.frameworks import huggingface, lightning
from benchmarks.frameworks.refits import FOLDS, Diary, Fitted, Mismatch, cross_validate
from iacv_torch.errors import IACVWarning


@dataclass
class Case:
    name: str  # of the package to install
    fit: Callable[[list[Any], Diary], Fitted]
    what: str
    note: str = ""
    tolerance: float = 1e-5


CASES = [
    Case("trl", huggingface.sft_in_float32, "`SFTTrainer` on a Llama, in float32"),
    Case(
        "trl",
        huggingface.sft,
        "The same with its default precision and gradient checkpointing",
        "The default is bf16, whose rounding makes the gap",
        tolerance=1e-3,
    ),
    Case(
        "sentence-transformers",
        huggingface.sentence_pairs,
        "`SentenceTransformerTrainer` on a BERT, with `MultipleNegativesRankingLoss`",
        "If pairs share a sentence, give `groups`",
    ),
    Case(
        "sentence-transformers",
        huggingface.labelled_pairs,
        "The same with `SoftmaxLoss`, which has parameters",
    ),
    Case(
        "darts",
        lightning.darts,
        "N-BEATS, with the callback in `pl_trainer_kwargs`",
        "A saved model holds the callback, so it needs `load(path, trusted=True)`, or else "
        "`save(path, clean=True)`. Windows overlap, so give `groups`",
    ),
    Case("torch_geometric", lightning.geometric, "GCN graph classification with BatchNorm"),
    Case("chemprop", lightning.chemprop, "`MPNN` regression with BatchNorm"),
    Case("torchsurv", lightning.cox, "Cox loss"),
    Case("torchsurv", lightning.weibull, "Weibull loss"),
    Case("segmentation_models_pytorch", lightning.segmentation, "U-Net with `DiceLoss`"),
    Case(
        "pytorch-forecasting",
        lightning.forecasting,
        "TFT",
        "Windows overlap, so give `groups`",
    ),
    Case(
        "torchvision",
        lightning.detection,
        "Faster R-CNN on a small backbone",
        "It gives a loss only in train mode, so only its layers are put in eval mode",
    ),
]


@contextlib.contextmanager
def quietly_elsewhere() -> Iterator[None]:
    """Work in a temporary folder, without output. A warning of IACV's fails the case."""
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stack.callback(os.chdir, os.getcwd())
        os.chdir(folder)
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("error", IACVWarning)
        yield


def run(case: Case, callbacks: list[Any]) -> tuple[Diary, Fitted, list[torch.Tensor]]:
    """Fit from a fixed seed. The tensors are what watching must leave as it would have been."""
    pl.seed_everything(0)
    diary = Diary(follows=not callbacks)
    fitted = case.fit(callbacks, diary)
    return diary, fitted, [*diary.weights(), torch.get_rng_state()]


def measure(case: Case) -> tuple[str, str, str]:
    """The engine, the gap to refits, and the gap that leaving nothing out would have given."""
    is_lightning = case.fit.__module__ == lightning.__name__
    home = import_module("iacv_torch" if is_lightning else "iacv_torch.integrations.huggingface")
    callback = home.IACVCallback(folds=FOLDS)
    diary, fitted, plain = run(case, [])
    _, fitted_with_us, watched = run(case, [callback])
    if not all(torch.equal(*pair) for pair in zip(plain, watched, strict=True)):
        raise Mismatch("the real run is not bit-identical")
    if fitted.logged != fitted_with_us.logged:
        raise Mismatch("the trainer logged other values")
    by_hand = cross_validate(diary, fitted, callback.fold_ids)
    seen = cross_validate(diary, fitted, callback.fold_ids, leave_out=False)
    gap, effect = (abs(loss / by_hand - 1) for loss in (callback.history[-1]["loo_loss"], seen))
    if not gap <= min(case.tolerance, effect / 10):
        raise Mismatch(f"the gap is {gap:.0e}, where leaving out makes {effect:.0e}")
    return f"`{plan_of(callback).split(',')[0]}`", f"{gap:.0e}", f"{effect:.0e}"


def report(case: Case) -> bool:
    """Print the row of a case, and return whether it failed."""
    try:
        version = metadata.version(case.name)
    except metadata.PackageNotFoundError:
        print_row(case.name, "not installed", case.what, "", "not compared", "", "")
        return False
    try:
        with quietly_elsewhere():
            cells = measure(case)
    except Exception as error:
        traceback.print_exc()
        reason = str(error).partition("\n")[0]
        print_row(case.name, version, case.what, "", "**failed**", "", reason)
        return True
    print_row(case.name, version, case.what, *cells, case.note)
    return False


def main() -> None:
    names = list(dict.fromkeys(case.name for case in CASES))
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="NAME")
    chosen = parser.parse_args().only
    logging.disable(logging.WARNING)
    print_row("Framework", "Version", "What ran", "Engine", "Gap", "Effect", "Note", header=True)
    failures = [report(case) for case in CASES if case.name in chosen]
    sys.exit(any(failures))
