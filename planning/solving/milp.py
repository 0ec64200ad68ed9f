"""Mixed-integer linear programmes in HiGHS, built from arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from evcs_gym.errors import import_extra

INF = np.inf

_SHORTEST_SECONDS = 0.05
_FEASIBLE = 2  # the `primal_solution_status` of HiGHS when it has found a solution


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of one solve.

    Attributes:
        values: The value of each variable, by its index.
        objective: The cost of those values.
        bound: No solution has a lower objective than this.
        timed_out: Whether the solver stopped at its time limit.
        reduced_costs: The reduced cost of each variable. They have a meaning only after a relaxed solve.
    """

    values: np.ndarray
    objective: float
    bound: float
    timed_out: bool
    reduced_costs: np.ndarray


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
        self.integers = np.zeros(0, np.int32)
        """The indices of the integer variables."""

    def variables(
        self, cost: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = INF, *, integer: bool = False
    ) -> np.ndarray:
        """Add one variable for each element of the broadcast arguments, and return their indices in that shape."""
        costs, lows, highs = (np.array(part, float) for part in np.broadcast_arrays(cost, low, high))
        indices = self._highs.getNumCol() + np.arange(costs.size, dtype=np.int32)
        self._highs.addVars(costs.size, lows.ravel(), highs.ravel())
        self._highs.changeColsCost(costs.size, indices, costs.ravel())
        if integer:
            self.integers = np.concatenate([self.integers, indices])
        return indices.reshape(costs.shape)

    def rows(self, low: ArrayLike, high: ArrayLike, *terms: tuple[ArrayLike, np.ndarray]) -> None:
        """Add rows of the form low ≤ Σ coefficient × variable ≤ high.

        Args:
            low: The lower bound of each row.
            high: The upper bound of each row.
            terms: Pairs of coefficients and variables, which are broadcast against each other. Each pair is summed
                over its last axis. The other axes number the rows.
        """
        pairs = [np.broadcast_arrays(np.asarray(coefficients, float), variables) for coefficients, variables in terms]
        shape = np.broadcast_shapes(*(pair[0].shape[:-1] for pair in pairs))

        def side_by_side(arrays: list[np.ndarray]) -> np.ndarray:
            return np.concatenate([np.broadcast_to(array, (*shape, array.shape[-1])) for array in arrays], axis=-1)

        values = side_by_side([coefficients for coefficients, _ in pairs])
        columns = side_by_side([variables for _, variables in pairs])
        numbers = np.repeat(np.arange(int(np.prod(shape))), values.shape[-1])
        self.entries(
            np.broadcast_to(low, shape).ravel(),
            np.broadcast_to(high, shape).ravel(),
            (numbers, columns.ravel(), values.ravel()),
        )

    def entries(self, low: np.ndarray, high: ArrayLike, *parts: tuple[ArrayLike, ArrayLike, ArrayLike]) -> None:
        """Add `len(low)` rows from their entries, for rows that have different numbers of variables.

        Args:
            low: The lower bound of each row.
            high: The upper bound of each row.
            parts: Triples of row numbers (from 0), variables and coefficients, which are broadcast against each other.
        """
        triples = [np.broadcast_arrays(*part) for part in parts]
        numbers, columns, values = (np.concatenate(arrays) for arrays in zip(*triples, strict=True))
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

    @contextmanager
    def holding(self, variables: np.ndarray, values: ArrayLike) -> Iterator[None]:
        """Fix these variables at these values, and afterwards give them their bounds again."""
        programme = self._highs.getLp()
        low, high = np.array(programme.col_lower_)[variables], np.array(programme.col_upper_)[variables]
        self.limit(variables, values, values)
        try:
            yield
        finally:
            self.limit(variables, low, high)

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
        relaxed = relaxed or len(self.integers) == 0
        kinds = np.full(len(self.integers), 0 if relaxed else 1, np.uint8)
        highs.changeColsIntegrality(len(kinds), self.integers, kinds)
        # The simplex solver's clock runs on across solves; the branch and bound has its own.
        spent = highs.getRunTime() if relaxed else 0.0
        highs.setOptionValue("time_limit", float(spent + max(seconds, _SHORTEST_SECONDS)))
        highs.setOptionValue("mip_rel_gap", float(gap))
        if start is not None:
            variables, values = start
            highs.setSolution(variables.size, variables.ravel(), np.array(values, float).ravel())
        highs.run()
        status, info = highs.getModelStatus(), highs.getInfo()
        timed_out = status == statuses.kTimeLimit
        has_incumbent = timed_out and not relaxed and info.primal_solution_status == _FEASIBLE
        if status != statuses.kOptimal and not has_incumbent:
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
