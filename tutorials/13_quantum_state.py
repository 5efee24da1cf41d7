r"""
Quantum state tomography
========================

How do I estimate a quantum state from measured averages, so that the estimate is a state?
"""

# %%
# The state of three qubits is an 8×8 complex matrix ρ: Hermitian, positive semidefinite, and of
# trace 1. Ours is the entangled GHZ state with a phase, mixed with a little noise.
import itertools
from functools import reduce

import matplotlib.pyplot as plt
import numpy as np
from numpy.linalg import eigvalsh, norm

from opsolve import Hermitian, Unknown, solve

rng = np.random.default_rng(0)
ket = np.array([1, 0, 0, 0, 0, 0, 0, np.exp(0.7j)]) / np.sqrt(2)
truth = 0.98 * np.outer(ket, ket.conj()) + 0.02 * np.eye(8) / 8

# %%
# Each experiment measures a product P of Pauli matrices, and gives +1 or −1. The average of 200
# shots estimates :math:`\operatorname{trace}(P \rho)`.
pauli = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
products = np.array([reduce(np.kron, three) for three in itertools.product(pauli, repeat=3)])[1:]
expected = np.trace(products @ truth, axis1=1, axis2=2).real
averages = 2 * rng.binomial(200, (1 + expected) / 2) / 200 - 1

# %%
# Each average gives one equation. With the trace alone, the estimate has negative eigenvalues,
# which would be negative probabilities.
X, data = Unknown((8, 8), Hermitian()), list(zip(products, averages, strict=True))
linear = solve([(P @ X).trace() == p for P, p in data], subject_to=X.trace() == 1)[X]
state = solve([(P @ X).trace() == p for P, p in data], subject_to=[X >> 0, X.trace() == 1])[X]

for name, estimate in (("trace 1", linear), ("and ρ ⪰ 0", state)):
    error, lowest = norm(estimate - truth), eigvalsh(estimate)[0]
    print(f"{name:10} error {error:.3f}, lowest eigenvalue {lowest:.1e}")
assert eigvalsh(linear)[0] < -0.01 < -1e-14 < eigvalsh(state)[0]
assert abs(state.trace() - 1) < 1e-13 and norm(state - truth) < 0.7 * norm(linear - truth)

fig, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
fig.colorbar(left.imshow(abs(state), cmap="Blues"), label="|ρ|")
labels = [f"{k:03b}" for k in range(8)]
left.set(
    title="the estimate", xticks=range(8), yticks=range(8), xticklabels=labels, yticklabels=labels
)
right.bar(np.arange(7) - 0.2, eigvalsh(linear)[:7], 0.4, label="trace 1")
right.bar(np.arange(7) + 0.2, eigvalsh(state)[:7], 0.4, label="and ρ ⪰ 0")
right.set(title="the seven lowest eigenvalues", xlabel="index")
right.legend()
plt.show()
