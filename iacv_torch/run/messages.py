"""What a run tells the user while it goes on."""

from iacv_torch.data.folds import FEWEST_FOLDS, Plan
from iacv_torch.errors import format_bytes
from iacv_torch.results.record import Record, Row

_SLOW = 2.0
OTHER_MASKS = (
    "cuDNN keeps an RNN's dropout state where IACV can't put it back, so this run draws other "
    "masks than it would unwatched. For identical runs, stack RNNs of one layer, with nn.Dropout."
)
NEW_SAMPLES = (
    "The sampler now draws samples that it held out at the start. They train every shadow, but "
    "have no fold, so the curve covers only the others. To score all, have the sampler draw each "
    "sample from the start, however rarely."
)


def first_line(record: Record, weights: int, ranks: int, delivered: str, why: str | None) -> str:
    assert record.plan
    count = record.plan.count
    shadows, take = (f"{count} shadows", "take") if count > 1 else ("1 shadow", "takes")
    return (
        f"IACV: {record.plan.describe()}; {shadows} of {weights:,} parameters {take} about "
        f"{format_bytes(record.reserved)}{' on each rank' if ranks > 1 else ''}. "
        f"The curve is the {record.estimate} loss{delivered}."
        f"{' Why refit: ' + why if why else ''}"
    )


def slowdown(plan: Plan, times: float, advice: str) -> str:
    ways = [advice] if advice else []
    if times >= _SLOW and plan.count > 1:
        many = plan.count > FEWEST_FOLDS and not plan.grouped
        ways.append(f"set folds={FEWEST_FOLDS}" if many else "set max_shadows=1")
    about = f"{times:.1f}" if times < 3 else f"{times:.0f}"
    how = f"; to lower that, {' or '.join(ways)}" if ways else ""
    return f"Expect the fit to take about {about} times as long{how}."


def failed_audit(record: Record, row: Row) -> str:
    better = record.plan and record.plan.audit_method
    return (
        f"IACV's audit finds the held-out loss {row['audit_error']:.0%} from that of {better} "
        f"shadows at epoch {row['epoch']}, so the curve is not reliable from here on. For a "
        f'reliable one, use method="{better}".'
    )


def squashed(function: str) -> str:
    return (
        f"This step applies {function} before the loss in eval mode, but not in training. IACV "
        "scores in eval mode, so the curve is not the loss that you train on, and its best epoch "
        f"can be wrong. Apply {function} in predict_step, or pass a loss_fn that takes the logits."
    )


def shared_teacher(name: str) -> str:
    return (
        f"The step reads {name}, which is changed outside the step and the optimizer. All shadows "
        "share it, so if it is computed from the real weights, as an averaged teacher is, it has "
        "seen every fold and the curve is too low. Update it inside the step, and each shadow "
        "gets its own."
    )


def changed_loss(epoch: int, restarts: bool) -> str:
    afresh = " The best epoch and patience start afresh whenever it does." if restarts else ""
    return (
        f"The step's loss has changed by epoch {epoch}, so the curve can't be compared with its "
        f"earlier values.{afresh} To stop by one measure throughout, monitor a metric."
    )
