import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import assert_same_system, dense_output_law, in_units, random_system

import lti_core as lti

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
GENERIC = random_system(np.random.default_rng(0), 4, 2, 2)
BASIS = np.random.default_rng(1).normal(size=(4, 4))
MODAL = GENERIC.replace(A=np.diag([0.9, 0.5, -0.2, -0.7]))
SYSTEMS = {
    (2, 2): GENERIC,
    (1, 3): MODAL.replace(C=[[1, 0, 0, 0], [1, 1, 1, 1]]),
    (3, 1): MODAL.replace(C=[[1, 1, 1, 0], [0, 0, 0, 1]]),
    (4, 0): MODAL.replace(C=[[1, 1, 1, 1], [2, 2, 2, 2]]),
}


@pytest.mark.parametrize("indices", SYSTEMS)
def test_index_form_of_any_observable_system(indices):
    system = lti.transform(SYSTEMS[indices], BASIS)
    assert lti.observability_indices(system) == indices
    assert lti.observability_indices(in_units(system, [1e9, 1, 1e-9, 1], 1, [1e-7, 1e7])) == indices
    canonical, T = lti.to_canonical(system, "observability")
    assert_same_system(canonical, lti.transform(system, T), 1e-8)
    assert_same_system(canonical, lti.to_canonical(SYSTEMS[indices], "observability")[0], 1e-8)
    rows = lti.observability_matrix(canonical).reshape(4, 2, 4)
    assert_array_equal(rows[np.arange(4)[:, None] < np.array(indices)], np.eye(4))


def test_chosen_indices():
    canonical, T = lti.to_canonical(GENERIC, "observability", indices=(3, 1))
    assert_same_system(canonical, lti.transform(GENERIC, T), 1e-8)
    assert_array_equal(np.asarray(canonical.A)[[0, 2]], np.eye(4)[2:])
    for indices, message in (
        ((2, 2), r"its own are \(1, 3\)"),
        ((2, 1), "sum to the order"),
        ((4,), "each of the 2 outputs"),
        ((5, -1), "at least 0"),
    ):
        with pytest.raises(ValueError, match=message):
            lti.to_canonical(SYSTEMS[1, 3], "observability", indices)
    with pytest.raises(ValueError, match="unobservable"):
        lti.to_canonical(MODAL.replace(C=np.eye(2, 4)), "observability")


def test_block_companion_keeps_the_law_but_is_not_minimal():
    block, u = lti.block_companion(GENERIC), np.random.default_rng(2).normal(size=(10, 2))
    for ours, theirs in zip(dense_output_law(block, u), dense_output_law(GENERIC, u), strict=True):
        assert_allclose(ours, theirs, atol=1e-9)
    A = np.asarray(block.A)
    assert_array_equal(A[2:], np.eye(6, 8))
    assert_allclose(A[:2], np.kron(-np.poly(np.asarray(GENERIC.A))[1:], np.eye(2)))
    assert lti.is_controllable(block) and not lti.is_observable(block)


def test_block_companion_with_one_input_and_with_unreachable_noise():
    system = random_system(np.random.default_rng(3), 3)
    expected, _ = lti.to_canonical(system, "controller-reversed")
    assert_same_system(lti.block_companion(system), expected)
    with pytest.raises(ValueError, match="uncontrollable"):
        lti.block_companion(MODAL.replace(B=np.eye(4, 2)))
