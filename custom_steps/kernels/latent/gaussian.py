"""The Normal conditional of all of a model's effects and coefficients at once.

    y ~ N(Zu + Xb, W⁻¹),    u ~ N(0, Q⁻¹) given Cu = 0,    b ~ N(m, diag(q)⁻¹)

Z and Q are sparse, and X is dense and narrow. Each row of C sums some of the u. The posterior
precision of u is factored as LLᵀ = Q + ZᵀWZ. The constraints then become an orthogonal projection
P, off the columns of L⁻¹Cᵀ, which is conditioning by kriging (Rue and Held, 2005, section 2.3.3).
With [R r] = P L⁻¹ ZᵀW [X y], integrating u out leaves b the precision KKᵀ = diag(q) + XᵀWX − RᵀR.
So for a standard Normal vector ε = (ε_u, ε_b),

    b = K⁻ᵀ(k + ε_b),    u = L⁻ᵀ(r − Rb + Pε_u),    where k = K⁻¹(qm + XᵀWy − Rᵀr),

is a draw from the posterior. A *state* is u, in the order of the factor, and then b.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from gibbsmith.core.types import Floats, Ints
from gibbsmith.custom_steps.kernels.latent.cholesky import Cholesky

#: Weighted rows are formed in blocks of about so many values, which stay in the processor's cache.
BLOCK = 100_000

#: The marginal likelihood is a small difference from yᵀWy, which rounding spoils beyond this size.
MOST_SQUARES = 1e13


class NormalPrior(NamedTuple):
    """The prior of u and b."""

    entries: Floats  #: of Q, on the system's pattern
    precision: Floats  #: q, which is zero where the prior is flat
    mean: Floats  #: m
    log_det: float  #: of both precisions, that of u where Cu = 0, up to a constant


class Gram(NamedTuple):
    """The weighted sums of products. In `zx` and `xx`, y is a last column of X."""

    zz: Floats  #: on the pattern of the factor
    zx: Floats
    xx: Floats


class System:
    """The design and the patterns of the model above.

    Row i of Z has the values `z[i]` in the columns `node[i]`. `pattern` is the rows and the columns
    of Q's entries, on one side of its diagonal. `sums` has the variables of each constraint.
    """

    def __init__(
        self, node: Ints, z: Floats, x: Floats, size: int, pattern: Ints, sums: list[Ints]
    ) -> None:
        self.x, self.size, (rows, slots) = x, size, node.shape
        if not size:
            self.rank: Ints = np.empty(0, np.int64)
            self.work = x.shape[1] ** 3 / 50
            return
        first, second = np.triu_indices(slots)
        pairs = np.array([node[:, first].ravel(), node[:, second].ravel()])
        self.cholesky = cholesky = Cholesky(size, *np.hstack([pattern, pairs]))
        self.rank, self.places = cholesky.rank, cholesky.places(*pattern)
        self.z = sparse.csr_array(
            (z.ravel(), self.rank[node].ravel(), slots * np.arange(rows + 1)), (rows, size)
        )
        self.z_transposed = self.z.T
        products, starts = (z[:, first] * z[:, second]).ravel(), first.size * np.arange(rows + 1)
        self.products = sparse.csc_array(
            (products, cholesky.places(*pairs), starts), (cholesky.index.size, rows)
        )
        self.sums = np.zeros((size, len(sums)))
        for k, variables in enumerate(sums):
            self.sums[self.rank[variables], k] = 1.0
        width = x.shape[1] + 1 + len(sums)
        #: About the number of multiplications in a `Conditional`, at the speed of sparse ones.
        self.work = cholesky.work + width**3 / 50 + size * width * (3 + width / 20)
        self.work += cholesky.index.size * (4 + width / 3)

    def gram(self, y: Floats, weight: Floats) -> Gram:
        width = self.x.shape[1] + 1
        zx, xx = np.zeros((self.size, width)), np.zeros((width, width))
        step = max(BLOCK // width, 4 * self.size)
        for start in range(0, y.size, step):
            block = slice(start, start + step)
            root = np.sqrt(weight[block, None])
            rows = np.concatenate([self.x[block], y[block, None]], axis=1)
            rows *= root
            xx += rows.T @ rows
            if self.size:
                rows *= root
                zx += (self.z_transposed if step >= y.size else self.z[block].T) @ rows
        return Gram(self.products @ weight if self.size else np.empty(0), zx, xx)

    def fitted(self, state: Floats) -> Floats:
        """Zu + Xb."""
        total = self.x @ state[self.size :]
        return total + self.z @ state[: self.size] if self.size else total

    def gradient(self, score: Floats) -> Floats:
        """A function's gradient in the state, from its gradient in the `fitted` values."""
        dense = score @ self.x
        return np.concatenate([self.z_transposed @ score, dense]) if self.size else dense


class Conditional:
    """The posterior for the weights of `gram` times a `factor`.

    `log_marginal` is log ∫ exp(−½ Σ w (y − Zu − Xb)²) p(u, b) du db, up to a constant. It is NaN if
    rounding has left a precision that is not positive definite, and may be far out unless it is
    `accurate`. `log_root` is the log determinant of the map from the state to ε.
    """

    def __init__(self, system: System, gram: Gram, factor: float, prior: NormalPrior) -> None:
        self.system, self.log_root, width = system, 0.0, len(gram.xx)
        square = factor * gram.xx
        self.accurate = bool(square[-1, -1] < MOST_SQUARES)
        if system.size:
            self._lower = factor * gram.zz
            np.add.at(self._lower, system.places, prior.entries)
            self.log_root += system.cholesky.factor(self._lower)
            self._solved = system.cholesky.forward(self._lower, factor * gram.zx)
            self._basis = system.sums
            if system.sums.size:
                normals = system.cholesky.forward(self._lower, system.sums.copy())
                root = _root(normals.T @ normals)
                self.log_root += np.log(root.diagonal()).sum()
                self._basis = np.dot(normals, lapack.dtrtri(root, lower=True)[0].T)
                along = self._basis.T @ self._solved
                blas.dgemm(-1.0, along.T, self._basis.T, 1.0, self._solved.T, overwrite_c=True)
            square -= self._solved.T @ self._solved
        pull = prior.precision * prior.mean
        square.flat[: -1 : width + 1] += prior.precision
        self._root = _root(square[:-1, :-1])
        self._centre = blas.dtrsv(self._root, square[-1, :-1] + pull, lower=True)
        self.log_root += np.log(self._root.diagonal()).sum()
        left = square[-1, -1] + pull @ prior.mean - self._centre @ self._centre
        self.log_marginal = float(0.5 * (prior.log_det - left) - self.log_root)

    def _project(self, values: Floats) -> Floats:
        return values - np.dot(self._basis, values @ self._basis) if self._basis.size else values

    def state(self, epsilon: Floats) -> Floats:
        """The draw that a standard Normal ε gives."""
        size = self.system.size
        b = blas.dtrsv(self._root, self._centre + epsilon[size:], lower=True, trans=True)
        if not size:
            return b
        rest = self._project(epsilon[:size]) - self._solved @ np.append(b, -1.0)
        return np.concatenate([self.system.cholesky.backward(self._lower, rest), b])

    def epsilon(self, state: Floats, rng: np.random.Generator | None) -> Floats:
        """The inverse of `state`. The parts of ε that P removes are drawn, or else zero."""
        size = self.system.size
        u, b = state[:size], state[size:]
        dense = b @ self._root - self._centre
        if not size:
            return dense
        rest = self.system.cholesky.transposed_times(self._lower, u)
        rest += self._solved @ np.append(b, -1.0)
        if rng is not None:
            rest += self._basis @ rng.standard_normal(self._basis.shape[1])
        return np.concatenate([rest, dense])

    def gradient(self, of_state: Floats) -> Floats:
        """A function's gradient in ε, from its gradient in the state, which is overwritten."""
        size = self.system.size
        if not size:
            return blas.dtrsv(self._root, of_state, lower=True)
        rest = self._project(self.system.cholesky.forward(self._lower, of_state[:size]))
        dense = of_state[size:] - (rest @ self._solved)[:-1]
        return np.concatenate([rest, blas.dtrsv(self._root, dense, lower=True)])


def _root(matrix: Floats) -> Floats:
    """The lower Cholesky factor of a dense matrix, or NaN."""
    root, failed = lapack.dpotrf(matrix, lower=True)
    return root * np.nan if failed else root
