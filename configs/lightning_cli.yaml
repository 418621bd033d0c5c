# python examples/cli.py fit --config configs/lightning_cli.yaml
# The script doesn't mention IACV: the entry under callbacks is all that it takes.
seed_everything: 0
trainer:
  max_epochs: 200
  accelerator: cpu
  log_every_n_steps: 1
  enable_checkpointing: false
  callbacks:
    - class_path: iacv_torch.IACVCallback
      init_args:
        patience: 10
model:
  hidden: 32
data:
  batch_size: 64
optimizer:
  class_path: torch.optim.Adam
  init_args:
    lr: 0.01
