"""Weighted ridge regression, the solve behind every linear classifier here."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_erp.functional.linalg import Spectrum, decompose, noise_floor, perturbation
from torch_erp.functional.moments import Moments
from torch_erp.functional.numerics import divide, dot, matmul, normalized, root, vecmat

# An eigendecomposition costs about as much as this many Cholesky factorisations.
_FACTORISATIONS_PER_SPECTRUM = 12


def safe_shrinkage(size: int, dtype: torch.dtype) -> float:
    """The least shrinkage that outweighs the rounding errors of a covariance of this size."""
    return 4 * size * torch.finfo(dtype).eps


class Regression:
    """The normal equations of ``moments.values`` under ``weight``, with a free intercept.

    With more features than epochs they are kept in the dual form, epochs by epochs. ``mask``
    ``(..., features)`` leaves features out. ``use_blocks=False`` is for weights that differ within
    the blocks of ``moments``.
    """

    def __init__(
        self, moments: Moments, weight: Tensor, mask: Tensor | None = None, use_blocks: bool = True
    ) -> None:
        values = moments.values
        self.moments, self.weight, self.mask = moments, normalized(weight), mask
        self.mean = vecmat(self.weight, values)
        self.is_dual = values.shape[-1] > values.shape[-2]
        if self.is_dual:
            self._roots = root(self.weight)
            return
        if use_blocks:
            products = moments.products("features", lambda: values[..., None, None, :], self.weight)
            power = products.squeeze(-3)
        else:
            power = matmul((values * self.weight.unsqueeze(-1)).mT, values)
        self._covariance = torch.addcmul(power, self.mean.unsqueeze(-1), -self.mean.unsqueeze(-2))

    def variances(self) -> Tensor:
        """Each feature's variance, ``(..., features)``."""
        if self.is_dual:
            return vecmat(self.weight, self.moments.squares()) - self.mean**2
        return self._covariance.diagonal(0, -2, -1)

    def variance_along(self, direction: Tensor) -> Tensor:
        """The variance ``(...)`` of the features projected on ``direction`` ``(..., features)``."""
        if not self.is_dual:
            return dot(vecmat(direction, self._covariance), direction)
        projected = vecmat(direction, self.moments.values.mT) - dot(direction, self.mean)[..., None]
        return dot(projected**2, self.weight)

    def squared_norm(self, gains: Tensor | None) -> Tensor:
        """The squared Frobenius norm of the covariance, each variance multiplied by its gain."""
        if self.is_dual:
            return dot(vecmat(self.weight, self._centred_products(gains).square()), self.weight)
        squares = self._covariance.square()
        return squares.sum((-2, -1)) if gains is None else dot(vecmat(gains, squares), gains)

    def _centred_products(self, gains: Tensor | None) -> Tensor:
        values = self.moments.values
        if gains is None:
            inner = self.moments.kept("inner products", lambda: values @ values.mT)
        else:
            inner = matmul(values * gains.unsqueeze(-2), values.mT)
        with_mean = vecmat(self.weight, inner)
        half = with_mean - dot(with_mean, self.weight).unsqueeze(-1) / 2
        return inner - half.unsqueeze(-1) - half.unsqueeze(-2)

    def matrix(self) -> Tensor:
        """The covariance, or in the dual form the Gram matrix with the same eigenvalues."""
        if self.is_dual:
            centred = self._centred_products(self.mask)
            return centred * self._roots.unsqueeze(-1) * self._roots.unsqueeze(-2)
        if self.mask is None:
            return self._covariance
        return self._covariance * (self.mask.unsqueeze(-1) * self.mask.unsqueeze(-2))

    def right_side(self, weighted_target: Tensor) -> Tensor:
        """The right side for a target ``(..., epochs)``, already multiplied by ``self.weight``."""
        centred = weighted_target - self.weight * weighted_target.sum(-1, keepdim=True)
        if self.is_dual:
            return divide(centred, self._roots)
        return self._masked(vecmat(centred, self.moments.values))

    def coefficients(self, solution: Tensor) -> Tensor:
        """The weights ``(..., features)`` that a solution of the equations stands for."""
        if not self.is_dual:
            return self._masked(solution)
        mixing = solution * self._roots
        return self._masked(vecmat(mixing, self.moments.values) - mixing.sum(-1, True) * self.mean)

    def _masked(self, features: Tensor) -> Tensor:
        return features if self.mask is None else features * self.mask

    def solve(self, weighted_target: Tensor, gain: Tensor, ridge: Tensor, definite: bool) -> Tensor:
        """The weights ``w`` with ``(gain * covariance + ridge) w = cov(features, target)``."""
        right = self.right_side(weighted_target)
        matrix = self.matrix()
        coef = self.coefficients(solve_shifted(matrix, right, gain, ridge, definite))
        return self.with_held_out(
            coef,
            weighted_target,
            gain,
            ridge,
            lambda right: solve_shifted(matrix.detach(), right, gain, ridge, definite),
        )

    def with_held_out(
        self,
        coef: Tensor,
        weighted_target: Tensor,
        gain: Tensor,
        ridge: Tensor,
        solve: Callable[[Tensor], Tensor],
    ) -> Tensor:
        """``coef``, with the gradient to weights of zero, which the dual form's square roots lose.

        ``solve`` inverts the equations.
        """
        if not (self.is_dual and weighted_target.requires_grad):
            return coef
        values = self.moments.values.detach()
        mean, gain, ridge = self.mean.detach(), gain.unsqueeze(-1), ridge.unsqueeze(-1)

        def pull(coef: Tensor) -> Tensor:
            return gain * self.weight * (vecmat(coef, values.mT) - dot(coef, mean).unsqueeze(-1))

        # Such an epoch enters with its residual over the ridge, and the others make up for it.
        residual = weighted_target - self.weight * weighted_target.sum(-1, True) - pull(coef)
        mixing = divide(perturbation(residual) * (self.weight == 0), ridge)
        extra = self._masked(vecmat(mixing, values) - mixing.sum(-1, True) * mean)
        return coef + extra - self.coefficients(solve(divide(pull(extra), self._roots)))

    def with_held_out_values(self, values: Tensor, spectrum: Spectrum, ridge: Tensor) -> Tensor:
        """Eigenvalues, and a zero that gives ``sum(v / (v + ridge))`` its held-out gradient."""
        if not (self.is_dual and self.weight.requires_grad):
            return values
        with torch.no_grad():
            products, ridge = self._centred_products(self.mask), ridge.unsqueeze(-1)
            along = (products * self._roots.unsqueeze(-2)) @ spectrum.vectors
            absorbed = divide(values + 2 * ridge, (values + ridge) ** 2) * (values > 0)
            lengths = products.diagonal(0, -2, -1) - dot(along**2, absorbed.unsqueeze(-2))
        added = dot(perturbation(self.weight) * (self.weight == 0), lengths)
        return torch.cat([values, added.unsqueeze(-1)], dim=-1)


def solve_shifted(
    matrix: Tensor,
    right: Tensor,
    gain: Tensor,
    ridge: Tensor,
    definite: bool,
    spectrum: Spectrum | None = None,
) -> Tensor:
    """Solve ``(gain * matrix + ridge * I) w = right`` for ``(..., n, n)`` and ``(..., n)``.

    ``definite`` promises that the ridge outweighs rounding errors, which allows a Cholesky solve.
    Otherwise, and where one matrix meets many ridges, one spectrum serves them all, and directions
    that the data do not span are left out.
    """
    systems = torch.broadcast_shapes(matrix.shape[:-2], gain.shape, ridge.shape).numel()
    few = systems <= _FACTORISATIONS_PER_SPECTRUM * matrix.shape[:-2].numel()
    gain, ridge = gain.unsqueeze(-1), ridge.unsqueeze(-1)
    if definite and few and spectrum is None:
        inverse: _Cholesky | _Spectral = _Cholesky(matrix.detach(), gain.detach(), ridge.detach())
    else:
        inverse = _Spectral(matrix, spectrum or decompose(matrix), gain.detach(), ridge.detach())
    solution = inverse(right.detach())
    if not torch.is_grad_enabled():
        return solution
    # The implicit function theorem: the solution moves so that the residual stays zero.
    residual = right - gain * vecmat(solution, matrix) - ridge * solution
    return solution + inverse(perturbation(residual))


class _Cholesky:
    def __init__(self, matrix: Tensor, gain: Tensor, ridge: Tensor) -> None:
        gain, ridge = torch.broadcast_tensors(gain, ridge)
        shifted = matrix * gain.unsqueeze(-1)
        # Only constant features have no ridge; their weights are zero whatever it is.
        shifted.diagonal(0, -2, -1).add_(torch.where(ridge == 0, 1, ridge))
        self.factor, self.failed = torch.linalg.cholesky_ex(shifted.mT)

    def __call__(self, right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.factor, right.unsqueeze(-1), upper=False)
        solution = torch.linalg.solve_triangular(self.factor.mT, half, upper=True).squeeze(-1)
        return torch.where(self.failed.unsqueeze(-1) == 0, solution, torch.nan)


class _Spectral:
    def __init__(self, matrix: Tensor, spectrum: Spectrum, gain: Tensor, ridge: Tensor) -> None:
        shifted = gain * spectrum.values.clamp_min(0) + ridge
        lost = shifted <= gain * noise_floor(matrix, spectrum, matrix.dtype)
        self.vectors, self.inverse = spectrum.vectors, torch.where(lost, 0, shifted.reciprocal())

    def __call__(self, right: Tensor) -> Tensor:
        return vecmat(vecmat(right, self.vectors) * self.inverse, self.vectors.mT)
