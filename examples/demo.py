"""A first solve, the three papers' results beside the printed ones, and a restored photograph."""

import sys
from pathlib import Path

import numpy as np
import papers
from matplotlib.figure import Figure
from numpy.linalg import norm

from opsolve import (
    GCV,
    MultiSandwich,
    Sandwich,
    SymmetricSubmatrix,
    Unknown,
    global_lsqr,
    gltr,
    lsqr,
    solve,
)

PAPERS_RULE = {"rtol": 0, "atol": 1e-10}


def correlations():
    estimate, X = np.array([[1.0, 0.9, 0.2], [0.9, 1.0, 0.9], [0.2, 0.9, 1.0]]), Unknown((3, 3))
    result = solve(X == estimate, subject_to=[X >> 0, X.diagonal() == 1])
    print("Three correlations that cannot all be true:", estimate, sep="\n")
    print(
        "solve(X == estimate, subject_to=[X >> 0, X.diagonal() == 1])", result[X].round(3), sep="\n"
    )


def report(name, result, printed_steps, ours, printed):
    difference = max(abs(X - Y).max() for X, Y in zip(ours, printed, strict=True))
    print(f"\n{name}: {result.iterations} steps (printed: {printed_steps})")
    print(f"  last row  {'  '.join(f'{x:8.4f}' for x in ours[0][-1])}")
    print(f"  printed   {'  '.join(f'{x:8.4f}' for x in printed[0][-1])}")
    print(f"  largest difference in any entry: {difference:.1e}")


def xu_peng():
    data = papers.XU_PENG
    for run in data.runs:
        result = gltr(Sandwich(data.A, data.B), data.C, run.radius, **PAPERS_RULE)
        name = f"Xu and Peng, Example 17, radius {run.radius}"
        report(name, result, run.printed_steps, [result.x], [run.X])


def karimi():
    data = papers.KARIMI
    op = MultiSandwich([(data.A, data.B), (data.C, data.D)])
    for name, run, near in (
        ("least norm", data.least_norm, None),
        ("nearest", data.nearest, (data.nearest.X_near, data.nearest.Y_near)),
    ):
        result = global_lsqr(op, data.E, near=near, **PAPERS_RULE)
        report(f"Karimi, Example 1, {name}", result, run.printed_steps, result.x, (run.X, run.Y))
    for number, (pairs, E), reference in (
        (2, papers.karimi_2(), papers.KARIMI_2_NORM),
        (3, papers.karimi_3(), papers.KARIMI_3_NORM),
    ):
        result = global_lsqr(MultiSandwich(pairs), E, rtol=1e-13)
        print(f"\nKarimi, Example {number}: {result.iterations} steps")
        print(f"  least norm {norm([norm(X) for X in result.x]):.6f} (dense SVD: {reference:.6f})")


def wang_feng():
    data = papers.WANG_FENG
    F, X_bar = SymmetricSubmatrix(5, 3, weighted=True), np.pad(data.X0, (0, 2))
    result = lsqr(Sandwich(data.A, data.B) @ F, data.C - data.A @ X_bar @ data.B, **PAPERS_RULE)
    X = X_bar + F.apply(result.x)
    report("Wang and Feng, Example 1", result, data.printed_steps, [X], [data.X])


def photograph(path):
    print("\nXu and Peng, Example 18: a 256×256 photograph, blurred, with 0.1 % noise", flush=True)
    A, F, G, _ = papers.blurred()
    images = {"original, F": F, "blurred and noisy": G}
    result, X = gltr(Sandwich(A, A.T), G, norm(F), rtol=1e-4, progress=True), Unknown(F.shape)
    print(f"gltr, with the paper's radius ‖F‖: {result.iterations} steps. {result.status}")
    images["gltr, radius ‖F‖"] = result.x
    result = solve(A @ X @ A.T == G, damp=GCV())
    print(f"solve(A @ X @ A.T == G, damp=GCV()) needs neither ‖F‖ nor steps: {result.method}")
    images["solve, with GCV"] = result.x
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    for ax, (title, image) in zip(figure.subplots(1, 4), images.items(), strict=True):
        ax.imshow(image, cmap="gray", vmin=0, vmax=1)
        ax.set_title(title if image is F else f"{title}: {norm(image - F) / norm(F):.1%} off")
        ax.set_axis_off()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"\nWrote {path}")


if __name__ == "__main__":
    correlations()
    xu_peng()
    karimi()
    wang_feng()
    photograph(Path(sys.argv[1] if len(sys.argv) > 1 else "build/demo.png"))
