"""Mixed-integer linear programmes in HiGHS, built from arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from evcs_gym.errors import import_extra

INF = np.inf


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of one solve."""

    values: np.ndarray
    """The value of each variable, by its index."""
    objective: float
    bound: float
    """No solution has a lower objective."""
    timed_out: bool
    reduced_costs: np.ndarray
    """Meaningful only for a relaxed solve."""


class NoSolution(Exception):
    """The programme is infeasible, or time ran out before a first solution."""

    def __init__(self, timed_out: bool) -> None:
        super().__init__("time ran out before a first solution" if timed_out else "infeasible")
        self.timed_out = timed_out


class Milp:
    """A programme that minimises a linear cost plus `offset`. Variables and rows can be added between solves."""

    def __init__(self, offset: float = 0.0) -> None:
        self._highspy = import_extra("highspy", "Planning", "planning")
        self._highs = self._highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.changeObjectiveOffset(offset)
        self._integers = np.zeros(0, np.int32)

    def variables(
        self, cost: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = INF, *, integer: bool = False
    ) -> np.ndarray:
        """Add one variable for each element of the broadcast arguments, and return their indices in that shape."""
        costs, lows, highs = (np.array(part, float) for part in np.broadcast_arrays(cost, low, high))
        indices = self._highs.getNumCol() + np.arange(costs.size, dtype=np.int32)
        self._highs.addVars(costs.size, lows.ravel(), highs.ravel())
        self._highs.changeColsCost(costs.size, indices, costs.ravel())
        if integer:
            self._integers = np.concatenate([self._integers, indices])
        return indices.reshape(costs.shape)

    def rows(self, low: ArrayLike, high: ArrayLike, *terms: tuple[ArrayLike, np.ndarray]) -> None:
        """Add low ≤ Σ coefficient × variable ≤ high. Each term is summed over its last axis; the other axes are
        rows."""
        pairs = [np.broadcast_arrays(np.asarray(coefficients, float), variables) for coefficients, variables in terms]
        shape = np.broadcast_shapes(*(pair[0].shape[:-1] for pair in pairs))
        values, columns = (
            np.concatenate([np.broadcast_to(pair[k], (*shape, pair[k].shape[-1])) for pair in pairs], axis=-1)
            for k in (0, 1)
        )
        numbers = np.repeat(np.arange(int(np.prod(shape))), values.shape[-1])
        self.entries(
            np.broadcast_to(low, shape).ravel(),
            np.broadcast_to(high, shape).ravel(),
            (numbers, columns.ravel(), values.ravel()),
        )

    def entries(self, low: np.ndarray, high: ArrayLike, *parts: tuple[ArrayLike, ArrayLike, ArrayLike]) -> None:
        """Add `len(low)` rows, each part giving (row, variable, coefficient)."""
        numbers, columns, values = map(
            np.concatenate, zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        )
        shape = (len(low), self._highs.getNumCol())
        matrix = sparse.csr_array((values.astype(float), (numbers.astype(int), columns.astype(int))), shape=shape)
        matrix.data[np.abs(matrix.data) < 1e-9] = 0
        matrix.eliminate_zeros()
        bounds = (np.array(np.broadcast_to(side, len(low)), float) for side in (low, high))
        status = self._highs.addRows(len(low), *bounds, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
        if status == self._highspy.HighsStatus.kError:
            raise ValueError("HiGHS refused a row: a coefficient is not finite or is too large")

    def limit(self, variables: np.ndarray, low: ArrayLike, high: ArrayLike) -> None:
        """Set new bounds on these variables."""
        bounds = (np.array(np.broadcast_to(side, variables.shape), float).ravel() for side in (low, high))
        self._highs.changeColsBounds(variables.size, variables.ravel(), *bounds)

    def solve(
        self,
        seconds: float,
        gap: float = 1e-6,
        *,
        relaxed: bool = False,
        start: tuple[np.ndarray, ArrayLike] | None = None,
    ) -> Solution:
        """Solve the programme as it stands.

        Args:
            seconds: The time limit.
            gap: The relative gap at which to stop.
            relaxed: Solve the linear relaxation.
            start: Some variables and their values in a first solution, which HiGHS completes.

        Raises:
            NoSolution: If there is no solution to return.
        """
        highs, statuses = self._highs, self._highspy.HighsModelStatus
        relaxed = relaxed or len(self._integers) == 0
        kinds = np.full(len(self._integers), 0 if relaxed else 1, np.uint8)
        highs.changeColsIntegrality(len(kinds), self._integers, kinds)
        # The simplex solver's clock runs on across solves; the branch and bound has its own.
        options: dict[str, Any] = {"time_limit": max(seconds, 0.05) + relaxed * highs.getRunTime(), "mip_rel_gap": gap}
        for name, value in options.items():
            highs.setOptionValue(name, float(value))
        if start is not None:
            highs.setSolution(start[0].size, start[0].ravel(), np.array(start[1], float).ravel())
        highs.run()
        status, info = highs.getModelStatus(), highs.getInfo()
        timed_out = status == statuses.kTimeLimit
        if status != statuses.kOptimal and (relaxed or not timed_out or info.primal_solution_status != 2):
            raise NoSolution(timed_out)
        solution, objective = highs.getSolution(), info.objective_function_value
        bound = objective if relaxed else info.mip_dual_bound
        return Solution(np.array(solution.col_value), objective, bound, timed_out, np.array(solution.col_dual))

    def solve_or(self, fallback: np.ndarray, variables: np.ndarray, seconds: float, gap: float) -> Solution:
        """Solve from `fallback`, which are feasible values of `variables`, and return them if time runs out at once."""
        try:
            return self.solve(seconds, gap, start=(variables, fallback))
        except NoSolution as failure:
            if not failure.timed_out:
                raise
        values = np.zeros(self._highs.getNumCol())
        values[variables] = fallback
        return Solution(values, INF, -INF, True, values[:0])
