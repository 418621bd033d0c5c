# Gradient descent at a larger size (Luo, Ren and Barber, appendix).
# Exact leave-one-out is slow here, so this stops before convergence. See --steps.
algorithm: gd
trials: 2
features: 50
nonzero: 5
step_size: 0.5  # divided by n
penalty: 1.0e-6  # times n
checkpoints: 6
cases:
  - {samples: 5000, steps: 60}
