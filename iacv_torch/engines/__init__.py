"""The two ways of computing the shadows' gradients and scores, behind `protocol.Engine`.

`traced/` records the user's step and runs the record for many shadows at once. `refit/` runs the
step itself for each shadow. `choice` picks one by the model in `cost`.
"""
