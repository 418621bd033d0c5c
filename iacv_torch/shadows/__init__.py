"""The shadows' weights, and the replay of the user's optimizer on them.

A shadow is a copy of the tracked weights that trains without some samples. Each weight has one
stack, with the shadow as its first dimension. An engine supplies the shadows' gradients, and this
package does the rest of an update: it clips them, and steps the shadows with copies of the user's
optimizer. It also budgets their memory, and divides them among the ranks of a distributed run.
Stepping the shadows must never change the real weights or the real optimizer.
"""
