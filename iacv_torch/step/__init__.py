"""Runs the user's step again, and learns what its loss is made of.

`rerun` and `trials` run it. `listener` hears how it builds its loss, `probe` and `learning` find a
`loss_form` from that, and `analysis` keeps the result for both engines. What follows from the
form is in `leaving_out`, for training, and in `scoring`. `carried_state` finds what else a step
changes.
"""
