"""A two-level normal hierarchy, fitted by Laplace's approximation and empirical Bayes.

    a campaign's coefficients = shared coefficients + its individual part

Both have normal priors. Each prior's covariance is a sum of components, whose variances are
estimated with the update of Fellner and Schall (Wood and Fasiolo, 2017).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_MOST_STEPS = 40
_LONGEST_STEP = 1.0  # Newton's method can overshoot on an exponential
_TOLERANCE = 2e-3  # on a step, after which the error is about its square
_VARIANCE_TOLERANCE = 0.05
_JITTER = 1e-10

# From coefficients to the log likelihood's gradient (the score), and its information matrix.
Derivatives = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Component(NamedTuple):
    """One term of a prior covariance: `shape`, times a variance that is to be estimated."""

    shape: np.ndarray
    usual_sd: float  # counts as one observation, and so decides only where the data can't


@dataclass(frozen=True)
class Prior:
    """What all campaigns together say of any one campaign's coefficients."""

    mean: np.ndarray
    errors: np.ndarray  # draws of the mean's error, a column for each; all campaigns share them
    covariance: np.ndarray  # of the individual part

    def take(self, rows: Sequence[int]) -> "Prior":
        return Prior(self.mean[rows], self.errors[rows], self.covariance[np.ix_(rows, rows)])

    def posterior(
        self, derivatives: Derivatives, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return one campaign's most likely coefficients, and draws of their error."""
        coefficients, identity = self.mean, np.eye(len(self.mean))
        for _ in range(_MOST_STEPS):
            score, information = derivatives(coefficients)
            shrinkage = identity + self.covariance @ information
            step = np.linalg.solve(shrinkage, self.mean - coefficients + self.covariance @ score)
            coefficients = coefficients + _shortened(step)
            if np.abs(step).max() < _TOLERANCE:
                break
        solved = np.linalg.solve(shrinkage, np.hstack([self.covariance, self.errors]))
        covariance, shared_errors = np.hsplit(solved, [len(identity)])
        return coefficients, shared_errors + _draws(covariance, self.errors.shape[1], random)


def fit_prior(
    campaigns: Derivatives,
    individual_scales: np.ndarray,
    shared: Sequence[Component],
    individual: Sequence[Component],
    draws: int,
    random: np.random.Generator,
) -> Prior:
    """Fit the hierarchy. `campaigns` takes and returns arrays with a row for each campaign.

    `individual_scales` multiplies each one's individual covariance. It is 1, or 1 / n for a row
    that stands for n campaigns together.
    """
    shapes = np.array([component.shape for component in (*shared, *individual)])
    usual = np.array([component.usual_sd**2 for component in (*shared, *individual)])
    variances, split, identity = usual, len(shared), np.eye(shapes.shape[1])
    scales = individual_scales[:, None, None]
    coefficients = np.zeros((len(scales), len(identity)))
    for _ in range(_MOST_STEPS):
        shared_covariance = np.tensordot(variances[:split], shapes[:split], 1)
        covariance = np.tensordot(variances[split:], shapes[split:], 1)

        # Each campaign's likelihood as a normal one, with its individual part integrated out.
        scores, informations = campaigns(coefficients)
        linear = scores[:, :, None] + informations @ coefficients[:, :, None]
        solved = np.linalg.solve(
            identity + scales * informations @ covariance,
            np.concatenate([informations, linear], axis=2),
        )
        precisions, linear = solved[:, :, :-1], solved[:, :, -1]
        precision = precisions.sum(axis=0)
        uncertainty = np.linalg.solve(identity + shared_covariance @ precision, shared_covariance)
        mean = uncertainty @ linear.sum(axis=0)
        residuals = linear - precisions @ mean
        scaled_residuals = individual_scales[:, None] * residuals
        step = mean + scaled_residuals @ covariance - coefficients
        coefficients = coefficients + _shortened(step)

        # Each variance is its component's sum of squares over its degrees of freedom.
        total = residuals.sum(axis=0)
        squares = _traces(shapes, split, np.outer(total, total), scaled_residuals.T @ residuals)
        freedom = _traces(
            shapes,
            split,
            precision - precision @ uncertainty @ precision,
            (scales * (precisions - precisions @ uncertainty @ precisions)).sum(axis=0),
        )
        before, variances = variances, (variances**2 * squares + usual) / (variances * freedom + 1)
        settled = np.abs(np.log(variances / before)).max() < _VARIANCE_TOLERANCE
        if settled and np.abs(step).max(initial=0) < 10 * _TOLERANCE:
            break
    return Prior(mean, _draws(uncertainty, draws, random), covariance)


def _traces(
    shapes: np.ndarray, split: int, of_shared: np.ndarray, of_individual: np.ndarray
) -> np.ndarray:
    return np.append(
        np.tensordot(shapes[:split], of_shared), np.tensordot(shapes[split:], of_individual)
    )


def _shortened(step: np.ndarray) -> np.ndarray:
    longest = np.abs(step).max(axis=-1, keepdims=True)
    return step / np.maximum(longest / _LONGEST_STEP, 1)


def _draws(covariance: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    symmetric = (covariance + covariance.T) / 2 + _JITTER * np.eye(len(covariance))
    return np.linalg.cholesky(symmetric) @ random.standard_normal((len(covariance), count))
