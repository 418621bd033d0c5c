import gc

# A full sweep over torch and Lightning takes half a second. Here, so that child processes get it.
gc.set_threshold(50_000)
