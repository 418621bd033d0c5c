"""Benchmarks, by their question. Run each as `python -m benchmarks.<name>`.

stopping      Which way gives the better model, and the truer estimate?
accuracy      How near is the curve to exact leave-one-out?
speed         How much time does it take? Also `speed.overhead`, `.trainer` and `.validation`
memory        How much memory? Also `memory.growth`
frameworks    Does it work under other frameworks?

The other modules hold the models and the data that these share.
"""
