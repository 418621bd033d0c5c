import gc

# A full sweep over torch and Lightning takes half a second. Scripts in this package skip conftest.
gc.set_threshold(50_000)
