"""The speed targets, each beside its fastest peers. Name groups or rows to run only those."""

import sys

import constraints
import fitting
import general
import large
import loops
import numpy as np
import products
import regret
import specialists
import terms

#: Each row, under the seed of its data. Its module is its group.
ROWS = {
    11: specialists.textbook,
    19: specialists.tasks,
    20: specialists.stiff,
    21: specialists.quadratic_programs,
    27: specialists.operators,
    28: specialists.cliffs,
    30: specialists.identities,
    31: specialists.square_product,
    32: terms.costs,
    34: terms.step_of_total_variation,
    35: specialists.untuned,
    33: regret.regret,
    22: specialists.small_fit,
    4: general.photograph,
    5: general.one_product,
    6: general.fixed_block,
    7: general.two_unknowns,
    8: general.sylvester_and_lyapunov,
    9: general.three_terms,
    10: general.norm_bound,
    12: constraints.semidefinite_fit,
    13: constraints.semidefinite_product,
    14: constraints.correlation,
    15: constraints.star_field,
    16: constraints.many_columns,
    26: fitting.smoothing_weight,
    23: loops.control,
    24: loops.lyapunov_gradient,
    25: loops.layer_gradients,
    17: large.stiffness_matrix,
    18: large.gramians,
    1: products.product,
    2: products.step,
    3: products.sparse_step,
}


def main(wanted):
    names = {seed: {str(seed), row.__name__, row.__module__} for seed, row in ROWS.items()}
    if unknown := wanted - set().union(*names.values()):
        listed = (f"{row.__module__}: {row.__name__}" for row in ROWS.values())
        sys.exit(
            "\n".join([f"There is no {', '.join(unknown)}. The groups and rows are:", *listed])
        )
    for seed, row in ROWS.items():
        if not wanted or wanted & names[seed]:
            print(f"\n[{row.__module__}: {row.__name__}]")
            row(np.random.default_rng(seed))


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    main(set(sys.argv[1:]))
