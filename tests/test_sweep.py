import physical_sweep
import pytest
import sweep


@pytest.mark.parametrize("first", range(0, 400, 50))
def test_a_slice_of_the_sweep(first):
    outcomes = [sweep.run(seed)[0] for seed in range(first, first + 50)]
    assert outcomes.count("converged") >= 40


def test_a_singular_value_of_1e_12_beside_a_null_space_is_not_overlooked():
    assert sweep.run(6807)[0] == "converged"


def test_a_slice_of_the_sweep_in_physical_units():
    records = [physical_sweep.run(seed) for seed in range(60, 150)]
    assert [record for record in records if record.fault] == []
    assert physical_sweep.passes(records)
