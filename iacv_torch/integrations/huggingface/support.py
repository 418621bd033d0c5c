"""The Trainer set-ups that are refused. All problems are reported at once."""

from typing import Any

from iacv_torch.errors import IACVError
from iacv_torch.settings import Settings


def check_setup(trainer: Any, settings: Settings) -> None:
    args, problems = trainer.args, []
    if any(kind.__module__.startswith("setfit") for kind in type(trainer).__mro__):
        problems.append(
            "SetFit trains on pairs, and the sentences of a held-out pair are trained on in other "
            "pairs, so no fold is held out. Fine-tune a classifier with Trainer, or train a head "
            "on the frozen embeddings."
        )
    is_sharded = trainer.is_deepspeed_enabled or trainer.is_fsdp_enabled
    if is_sharded or args.device.type == "xla" or args.n_gpu > 1:
        problems.append(
            "IACV needs whole weights on one device in each process, which DeepSpeed, FSDP, XLA "
            "and DataParallel don't give. Make one GPU visible, or start DDP with torchrun."
        )
    if "lomo" in str(args.optim).lower() or "layerwise" in str(args.optim).lower():
        problems.append(
            f"optim={args.optim.value!r} changes the weights during the backward pass, which the "
            "shadows can't follow. Take another optimizer."
        )
    best_by = args.metric_for_best_model or ""
    if settings.restores and args.load_best_model_at_end and "loo_" not in best_by:
        problems.append(
            f"patience restores the best weights by IACV's curve, and load_best_model_at_end by "
            f"{best_by}. Drop one of them, or pass restore_best_weights=False."
        )
    if problems:
        raise IACVError("\n".join(problems))
