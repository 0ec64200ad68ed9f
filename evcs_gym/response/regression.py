"""Poisson regression with two sets of fixed effects and clustered errors.

The model is E[y] = exposure × exp(x·β + a[first] + b[second]). The outcome need not be a count, since only this mean is
assumed (Santos Silva and Tenreyro, "The Log of Gravity"). The effects are projected out at each Newton step, so time
and memory grow with the number of rows alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

_MAX_STEPS = 50
_TOLERANCE = 1e-7


def group_numbers(labels: np.ndarray) -> np.ndarray:
    """Number the distinct values of an integer array from 0, without sorting it."""
    shifted = labels - labels.min()
    return (np.cumsum(np.bincount(shifted) > 0) - 1)[shifted]


def informative_rows(outcome: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the indices of the rows that can inform a coefficient.

    The effects fit a group exactly if it has one row or only zeros, so the rows of such groups are left out.
    """
    rows = np.arange(len(outcome))
    while len(rows):
        kept = np.ones(len(rows), bool)
        for labels in (first, second):
            groups = group_numbers(labels[rows])
            kept &= ((np.bincount(groups, outcome[rows]) > 0) & (np.bincount(groups) > 1))[groups]
        if kept.all():
            break
        rows = rows[kept]
    return rows


class FixedEffects:
    """Two ways of grouping the same rows, each given as an array of integer labels."""

    def __init__(self, first: np.ndarray, second: np.ndarray) -> None:
        self.first, self.second = group_numbers(first), group_numbers(second)
        self.shape = (int(self.first.max()) + 1, int(self.second.max()) + 1)

    def count(self) -> int:
        """Return the number of effects that can be told apart."""
        size = sum(self.shape)
        links = (self.first.astype(np.int32), (self.second + self.shape[0]).astype(np.int32))
        graph = sparse.coo_array((np.ones(len(self.first), bool), links), (size, size))
        return size - int(connected_components(graph, directed=False)[0])

    def residuals(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return what weighted least squares on the effects leaves of `values`."""
        first_weight, second_weight = np.bincount(self.first, weights), np.bincount(self.second, weights)
        cross = sparse.coo_array((weights, (self.first, self.second)), self.shape)
        transposed = cross.T

        def centred(column: np.ndarray) -> np.ndarray:
            return column - (np.bincount(self.first, weights * column) / first_weight)[self.first]

        def normal_equations(effect: np.ndarray) -> np.ndarray:
            # The first effects are eliminated. The small ridge settles the constants that the two sets share.
            return (1 + 1e-11) * second_weight * effect - transposed @ (cross @ effect / first_weight)

        size = self.shape[1]
        effect, _ = cg(
            LinearOperator((size, size), normal_equations, dtype=float),
            np.bincount(self.second, weights * centred(values)),
            rtol=0,
            atol=1e-9 * float(np.linalg.norm(np.bincount(self.second, weights * np.abs(values)))) + 1e-300,
            maxiter=500,
            M=sparse.diags_array(1 / second_weight),
        )
        return centred(values - effect[self.second])

    def fitted(self, outcome: np.ndarray, exposure: np.ndarray, rounds: int = 5) -> np.ndarray:
        """Return the means that the effects alone give, by iterative proportional fitting."""
        means = exposure.astype(float)
        for groups in (self.second, self.first) * rounds:
            means *= (np.bincount(groups, outcome) / np.bincount(groups, means))[groups]
        return means


@dataclass(frozen=True, eq=False)
class PoissonFit:
    """The coefficients of a regression, and what each row contributes to their errors."""

    coefficients: np.ndarray
    influence: np.ndarray
    """How far each row's residual moves each coefficient, with the shape (regressors, rows)."""
    variance_parts: np.ndarray
    """Each row's part of each coefficient's variance if the outcomes were Poisson, with the same shape."""
    parameters: int
    """The number of coefficients and effects."""

    def clustered_error(self, clusters: np.ndarray, regressor: int = 0, absorbed: int = 1) -> tuple[float, float]:
        """Return a coefficient's standard error and its degrees of freedom.

        The error has the usual small-sample factor G/(G − 1) × (n − 1)/(n − k). The degrees of freedom are fewer than
        G − 1 where a few clusters hold most of the information, or the effects use up many of the rows.

        Args:
            clusters: An integer label for each row.
            regressor: The number of the coefficient.
            absorbed: The number of effects that take up whole clusters' errors, as effects of weeks do those of days.
        """
        groups = group_numbers(clusters)
        count = int(groups.max()) + 1
        rows = len(clusters)
        free = rows - self.parameters
        if count <= absorbed or free < 1:
            return np.inf, 0.0
        variance = np.square(np.bincount(groups, self.influence[regressor])).sum()
        parts = np.bincount(groups, self.variance_parts[regressor])
        effective = parts.sum() ** 2 / np.square(parts).sum()
        factor = max(count / (count - 1) * (rows - 1) / free, count / (count - absorbed))
        return float(np.sqrt(variance * factor)), float((effective - 1) * min(free / rows, 1 - (absorbed - 1) / count))

    def poisson_error(self, regressor: int = 0) -> float:
        """Return the standard error that a coefficient would have if the outcomes were Poisson counts."""
        return float(np.sqrt(self.variance_parts[regressor].sum()))


def critical_value(freedom: float, confidence: float = 0.95) -> float:
    """Return the number of standard errors on each side of a confidence interval."""
    return float(special.stdtrit(freedom, (1 + confidence) / 2))


def fit_poisson(
    outcome: np.ndarray,
    exposure: np.ndarray,
    regressors: np.ndarray,
    effects: FixedEffects,
    weights: np.ndarray | float = 1.0,
) -> PoissonFit | None:
    """Maximise the Poisson likelihood by Newton's method.

    Args:
        outcome: One value of at least zero for each row. Use `informative_rows` to choose the rows.
        exposure: The positive number to which each row's mean is proportional.
        regressors: An array of shape (regressors, rows).
        effects: The groups of the rows.
        weights: Each row's weight in the likelihood.

    Returns:
        The fit, or None if the data do not determine the coefficients.
    """
    outcome, exposure = weights * outcome, weights * exposure
    means = effects.fitted(outcome, exposure)
    coefficients = np.zeros(len(regressors))
    floor = 1e-12 * means.mean()
    for _ in range(_MAX_STEPS):
        means = np.maximum(means, floor)
        projected = np.array([effects.residuals(regressor, means) for regressor in regressors])
        information = (projected * means) @ projected.T
        if np.linalg.eigvalsh(information)[0] <= 1e-10 * means.sum():
            return None
        errors = outcome - means
        step = np.linalg.solve(information, projected @ errors)
        change = step @ projected + errors / means - effects.residuals(errors / means, means)  # of each log mean
        if np.abs(step).max() < _TOLERANCE and means @ np.square(change) < _TOLERANCE * means.sum():
            sensitivity = np.linalg.solve(information, projected)
            parameters = effects.count() + len(regressors)
            return PoissonFit(coefficients, sensitivity * errors, sensitivity**2 * means * weights, parameters)
        length = min(1.0, 20 / max(change.max(), 1e-300))  # so that the means cannot overflow
        while length > 1e-6 and length * outcome @ change < means @ np.expm1(length * change) - floor:
            length /= 2  # the step would lower the likelihood
        means = means * np.exp(length * change)
        coefficients = coefficients + length * step
    return None
