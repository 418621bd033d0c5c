"""What guards the curve: small objects behind `protocol.Check`, listed in `standard.py`.

A check looks at the run at fixed moments. If the curve would be wrong, it raises an `IACVError`. If
the curve only needs a second look, it returns a `Notice`. It never changes the run or the shadows.
"""
