"""The engine that records the step once, and runs the record for many shadows at a time.

The package `trace` makes the record, and `rules` has the formulas for a shadow's gradient. The
modules here hold a trace to the step (`agreement`), choose the rule and the folds (`planning`), and
keep and score the held-out batches (`scoring_set`, `scorer`).
"""
