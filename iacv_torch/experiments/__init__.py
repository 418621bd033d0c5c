"""The simulations of the IACV paper. Run them with `python -m iacv_torch.experiments`.

Each trial trains a logistic regression on simulated data, and measures how far IACV and the
baselines are from exact leave-one-out. `config` reads an experiment, `runner` spreads its trials
over processes, and `tables` and `panels` report the results. docs/paper.md describes the setting.
Nothing in this package is public API.
"""
