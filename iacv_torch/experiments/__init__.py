"""The paper's simulations. Run them with `python -m iacv_torch.experiments`; this is no API."""
