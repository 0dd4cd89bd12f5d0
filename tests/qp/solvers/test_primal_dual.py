import numpy as np

import jaxgp
from tests.qp.judges import kkt_error, ordinary


def test_a_variable_that_a_bound_holds_lies_exactly_on_it():
    held = 0
    for seed in range(30):
        data, _ = ordinary(seed)
        solution = jaxgp.solve_qp(**data, solver=jaxgp.PrimalDual())
        assert solution.success and kkt_error(data, solution) < 1e-7
        forces = np.asarray(solution.multipliers.bounds)
        limits = np.where(forces > 0, data["ub"], data["lb"])
        np.testing.assert_array_equal(np.asarray(solution.x)[forces != 0], limits[forces != 0])
        held += np.count_nonzero(forces)
    assert held > 10
