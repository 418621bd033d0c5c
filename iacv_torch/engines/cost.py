"""The cost model: what a plain step and the shadows' steps take, estimated from sizes alone.

It chooses the engine and the number of folds. It never looks at a clock, so the same run always
gets the same plan. It decides only what things cost: both engines give the same numbers.

The unit is one multiplication in a matrix product. Other work is counted by its worth in time. The
figures were fitted to `benchmarks.speed` on a CPU.
"""

from dataclasses import dataclass

ELEMENT = 20  # an elementwise operation, for each element

EAGER_PASSES = 3  # a forward and a backward pass, in forward passes
# Of each rule, for one shadow. `exact` makes three, but they take as long as four, since its
# shadows share no matrix.
RULE_PASSES = {"hessian": 7, "linearized": 4, "exact": 4}

_STEP, _ROW = 2e7, 1e5  # a plain step's fixed part, and loading one row
_FROZEN_SHARE = 1 / 20  # of frozen work that counts, or a large backbone would buy many shadows
_RERUN, _OPERATOR = 1e7, 6e5  # a rerun's fixed part, and each of its operators
_UPDATE = 6 * ELEMENT  # for each weight
_SEPARATE_OPTIMIZER = 4e6  # for each shadow, where it needs an optimizer of its own
_BACKBONE = 1e6  # less frozen work is only the preparing of inputs

# What the default's shadows may add, in plain steps. Cross-validation by hand adds five, and the
# rest is left for the checks and the evaluations.
ALLOWANCE = 2
MOST_ADDED = 2 * ALLOWANCE  # after an unfreezing, before the run goes on with its spare folds
FEWEST_FOLDS = ALLOWANCE + 1  # under `refit`, the shadows of K folds take K − 1 steps

MOST_SHADOWS_TO_SWITCH = 64  # to `refit` in mid-run, where each costs a training step
MOST_SHADOWS_AGAINST_RETRACING = 32  # a new trace costs about as many steps


@dataclass(frozen=True)
class ForwardWork:
    """Of one forward pass over a batch."""

    tracked: int = 0  # what differs between shadows
    frozen: int = 0

    @property
    def is_mostly_backbone(self) -> bool:
        """Whether the traced engine would run most of the step once for all shadows."""
        return self.frozen >= max(self.tracked, _BACKBONE)


def rule_work(method: str, forward: ForwardWork, shadows: int) -> int:
    """What a matrix-free rule takes for one batch."""
    return shadows * RULE_PASSES[method] * forward.tracked


def update_work(weights: int, shadows: int, is_stacked: bool) -> float:
    """What the shadows' optimizer takes for one update."""
    return shadows * (_UPDATE * weights + (0 if is_stacked else _SEPARATE_OPTIMIZER))


def in_plain_steps(work: float, forward: ForwardWork, rows: int) -> float:
    """`work`, over that of a training step without shadows."""
    passes = EAGER_PASSES * forward.tracked + _FROZEN_SHARE * forward.frozen
    return work / (_STEP + _ROW * rows + passes)


def refit_is_cheaper(forward: ForwardWork, operators: int, shadows: int, folds: int) -> bool:
    """Whether `refit` takes less than `exact`, for a step with this many operators."""
    traced = EAGER_PASSES * forward.tracked + rule_work("exact", forward, shadows)
    step = (1 - 1 / folds) * (EAGER_PASSES * forward.tracked + forward.frozen)
    return shadows * (step + _RERUN + _OPERATOR * operators) < traced
