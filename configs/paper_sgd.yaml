# Ridge logistic regression by SGD (Luo, Ren and Barber, section 6.2).
algorithm: sgd
trials: 4
features: 20
nonzero: 5
step_size: 0.5  # divided by the batch size
first_epoch: 1000  # then 2000 steps at half the step size, and so on
penalty: 1.0e-6  # times n
cases:
  - {samples: 1000, batch_size: 100, steps: 1500}
  - {samples: 1000, batch_size: 400, steps: 1500}
