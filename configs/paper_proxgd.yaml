# The logistic lasso by proximal gradient descent (Luo, Ren and Barber, section 6.3).
algorithm: proxgd
trials: 5
features: 20
nonzero: 5
step_size: 0.5  # divided by n
penalty: 1.0e-6  # times n
cases:
  - {samples: 250, steps: 800}
  - {samples: 1000, steps: 500}
