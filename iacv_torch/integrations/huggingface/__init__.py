"""The front end for the `Trainer` of Hugging Face's transformers.

`callback` is what the user holds. `steps` hands the Trainer's steps to the run, and `checkpoints`
keeps the run's state with the Trainer's.
"""

from iacv_torch.integrations.huggingface.callback import IACVCallback

__all__ = ["IACVCallback"]
