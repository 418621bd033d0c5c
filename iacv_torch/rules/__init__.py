"""The paper's rule, and its two relatives. Each gives the gradients of a stack of shadows.

With θ the real weights, d a shadow's offset from them, and L₋ the loss without the shadow's fold:

    exact         ∇L₋(θ + d)
    hessian       ∇L₋(θ) + ∇²L₋(θ)·d
    linearized    Jᵀ·ℓ′(f + J·d), where f and J are the network's output and Jacobian at θ

Each is written for one shadow, as a pure function built from a trace, and is then run for the stack
under `vmap`. For a model that is linear in its tracked weights, `hessian` has the closed form in
`kernel`. At d = 0 and with all rows kept, each rule must give the real gradient.
"""
