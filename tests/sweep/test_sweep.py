from types import SimpleNamespace

import numpy as np
import pytest
from numpy.linalg import norm

from opsolve import Symmetric, Unknown, solve
from sweep import cases, checks, degenerate, fitting, manufactured, report, routes, schedule, terms
from sweep.pinned import PINNED

#: Seeds on which some method was once wrong, or too hopeful.
REPAIRED = """855 907 999 1178 2118 2179 2428 2727 2769 2824 2872 2890 2893 3097 3116 3120 3439
3831 4120 4238 4408 4897 5071 5351 5367 5456 5626 5758 5966 6270 6340
6522 6830 7096 8368 8490 9136 9951 277 632 839 1037 1320 5644 6059 6886 7267 703 2752
7833 8064 8515 5062 6862 7297 1242 8619 9319 9732 3817 5478 5778 953 21554"""


def faults(records):
    return [report.describe(record) for record in records if record.fault]


@pytest.mark.parametrize(
    "first", [0, 30, *(pytest.param(first, marks=pytest.mark.slow) for first in (60, 90))]
)
def test_a_slice_of_the_sweep(first):
    outcomes = [outcome for seed in range(first, first + 30) for outcome in schedule.run(seed)]
    records = [record for outcome in outcomes for record in outcome.records]
    assert faults(records) == []
    assert sum(record.converged and record.standard_is_right for record in records) > 30


@pytest.mark.slow
@pytest.mark.parametrize("seed", [int(seed) for seed in REPAIRED.split()])
def test_a_seed_that_once_showed_a_fault(seed):
    assert faults(checks.run(seed)) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [16, 25, 115, 289, 730, 1307, 1657, 2593, 2612, 2875, 3505, 3681, 3809, 4258, 4405, 4975, 9600],
)
def test_a_fit_that_once_showed_a_fault(seed):
    assert faults(checks.run_fit(seed)) == []


@pytest.mark.parametrize("problem", PINNED)
@pytest.mark.parametrize("seed", [0, 7], ids=["some routes", "the others"])
def test_a_pinned_problem(problem, seed):
    records = checks.run(seed, checks.CaseJudge(problem()))
    assert faults(records) == []
    assert all(record.converged for record in records if record.route not in routes.FORCED)


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda X: 1.001 * X, "wrong where the standard tool is right"),
        (lambda X: X + np.eye(3), "wrong where the standard tool is right"),
        (lambda X: X + np.eye(3, k=1), "outside the structure"),
    ],
    ids=["inaccurate", "not of least norm", "not symmetric"],
)
def test_the_checks_see_a_spoilt_answer(spoil, fault):
    A, C = np.diag([1.0, 2, 3]), np.arange(9.0).reshape(3, 3)
    case = cases.Case(
        family="commutator",
        dtype=A.dtype,
        shapes=[(3, 3)],
        sides=lambda Xs: [A @ Xs[0] - Xs[0] @ A],
        rhs=[C],
        structures=[(Symmetric(), [lambda X: X - X.T])],
        inside=[0 * C],
    )
    X = Unknown((3, 3), Symmetric())
    result, judge = solve(A @ X - X @ A == C), checks.CaseJudge(case)
    record = checks.Record(0, case.family, case.features, "auto", converged=True, estimate=1e-15)
    assert judge(record, result, [result.x]).fault is None
    assert judge(record, result, [spoil(result.x)]).fault == fault


def test_the_checks_see_a_part_in_the_null_space():
    problem = manufactured.draw(0, [degenerate.cancelling_weights])
    judge, result = checks.ManufacturedJudge(problem), SimpleNamespace(unique=False)
    record = checks.Record(0, "", problem.features, "auto", converged=True, estimate=1e-15)
    assert judge(record, result, [problem.x]).fault is None
    spoilt = np.where(problem.x == 0, norm(problem.x) / 10, problem.x)
    assert judge(record, result, [spoilt]).fault == "wrong where the standard tool is right"


def test_the_checks_see_a_needless_refusal_of_standard_errors():
    assert fitting.FitJudge(fitting.draw(289), checks.CaseJudge).refusal_fault()


def test_a_method_that_is_never_chosen_is_reported():
    forced = checks.Record(0, "", frozenset(), "dominant", "preconditioned-gmres", converged=True)
    assert ("auto", forced.method) in report.missing([forced])
    assert ("auto", forced.method) not in report.missing([forced._replace(route="auto")])


def test_a_cell_that_is_not_reached_is_reported():
    assert ("auto", "batch") in report.missing([])


@pytest.mark.parametrize("seed", [6480, 7275])
def test_named_steps_probe_for_what_only_the_penalty_holds(seed):
    (record,) = checks.run_fit(seed, ["fit by lsqr"])
    assert record.converged and record.error < 100 * record.estimate


def test_shifting_heavy_equalities_keeps_the_digits_of_the_first_answer():
    (outcome,) = schedule.run(490, ["diagonal"], ["auto"])
    assert outcome.records[0].error < 1e-13


@pytest.mark.slow
def test_a_radius_is_met_before_the_weight_is_too_small_for_any_method():
    (outcome,) = schedule.run(3268, ["bounded-fit"])
    assert faults(outcome.records) == []


@pytest.mark.parametrize(("seed", "route"), [(54022, "lstr"), (732006, "gltr")])
def test_steps_in_single_precision_probe_for_what_light_rows_hold(seed, route):
    (record,) = checks.run(seed, names=[route])
    assert record.converged and record.error < record.estimate


@pytest.mark.parametrize("seed", [11473, 11557])
def test_a_cost_doubts_an_answer_that_has_grown_along_a_rounding_error(seed):
    (record,) = terms.run(seed)
    assert record.fault is None and record.estimate > 0.01


def test_a_weight_at_the_edge_of_those_that_could_be_tried_has_not_converged():
    (record,) = schedule.KINDS["diagonal"].run(32, names=["fast_diagonalisation"])
    assert record.fault is None


def test_a_residual_that_one_part_cannot_remove_counts_as_error():
    (record,) = checks.run(3795, names=["parts"])
    assert record.converged and record.error < record.estimate
