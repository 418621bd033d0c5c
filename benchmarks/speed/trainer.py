"""What the LoRA fine-tune in the examples costs under Hugging Face's Trainer, against CV by hand.

Cross-validation by hand is five fits that each validate after every epoch, and one on all the data.
Only `train()` is timed, and the ways take turns, so that a change in the machine's speed meets all.
"""

import contextlib
import io
import statistics
import time
from typing import Any

from transformers.utils import logging

from benchmarks.common import print_row
from examples.trainer_lora import reviews, trainer_for
from iacv_torch.integrations.huggingface import IACVCallback

SAMPLES, EPOCHS, FOLDS, REPEATS = 160, 4, 5, 2


def seconds(samples: list[Any], *callbacks: Any, held_out: list[Any] | None = None) -> float:
    trainer = trainer_for(samples, EPOCHS, *callbacks, eval_dataset=held_out, disable_tqdm=True)
    with contextlib.redirect_stdout(io.StringIO()):
        before = time.perf_counter()
        trainer.train()
        return time.perf_counter() - before


def one_round(samples: list[Any]) -> dict[str, float]:
    found = {"Plain fit": seconds(samples)}
    found["5-fold CV by hand"] = found["Plain fit"] + sum(
        seconds(
            [s for at, s in enumerate(samples) if at % FOLDS != fold], held_out=samples[fold::FOLDS]
        )
        for fold in range(FOLDS)
    )
    found["`IACVCallback()`"] = seconds(samples, IACVCallback())
    found["`folds=2`"] = seconds(samples, IACVCallback(folds=2))
    return found


def main() -> None:
    logging.set_verbosity_error()
    samples = reviews("training_data", SAMPLES)
    seconds(samples[:16], IACVCallback(folds=2))  # so that no way is charged for loading code
    rounds = [one_round(samples) for _ in range(REPEATS)]
    means = {way: statistics.mean(found[way] for found in rounds) for way in rounds[0]}
    print_row("", "Time", "Over the plain fit", "Over CV by hand", header=True)
    for way, taken in means.items():
        ratios = (f"{taken / means[base]:.2f}×" for base in ("Plain fit", "5-fold CV by hand"))
        print_row(way, f"{taken:.1f} s", *ratios)


if __name__ == "__main__":
    main()
