"""The Trainer set-ups that are refused. All problems are reported at once."""

from typing import Any

from iacv_torch.errors import IACVError
from iacv_torch.run.logs import flat_values
from iacv_torch.settings import Settings


def check_setup(trainer: Any) -> None:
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
    if problems:
        raise IACVError("\n".join(problems))


def rival_in(trainer: Any, settings: Settings) -> str | None:
    """Say how `load_best_model_at_end` could choose other weights than `patience`, if it could."""
    args = trainer.args
    if not args.load_best_model_at_end:
        return None
    (key,) = flat_values({f"loo_{settings.monitor}": 0.0}, settings.prefix)
    best_by = (args.metric_for_best_model or "").removeprefix("eval_")
    if best_by != key or bool(args.greater_is_better) != settings.maximize:
        way = "highest" if args.greater_is_better else "lowest"
        return f"load_best_model_at_end those with the {way} {best_by}"
    if settings.min_delta or settings.warmup or settings.search:
        return "load_best_model_at_end knows nothing of min_delta, warmup or search"
    if not _saves_at_our_evaluations(trainer, settings.every_n_steps):
        return "load_best_model_at_end chooses among other steps than IACV evaluates at"
    return None


def _saves_at_our_evaluations(trainer: Any, every_n_steps: int | None) -> bool:
    """Whether the Trainer evaluates exactly when we do, and saves the best of those."""
    args, state = trainer.args, trainer.state
    if args.eval_strategy == "no":  # then we ask it to
        return trainer.eval_dataset is None and args.save_strategy == "best"
    if args.eval_delay:
        return False
    if args.eval_strategy == "epoch":
        return every_n_steps is None
    saves_each = args.save_strategy == "best" or state.save_steps == state.eval_steps
    # It also evaluates after the last step.
    return saves_each and state.eval_steps == every_n_steps and not state.max_steps % every_n_steps
