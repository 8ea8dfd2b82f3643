"""The Green's function of insulated concentric shells, as images plus a quick Legendre series.

With x the nearer of two points to the centre, in a shell that starts at a, and y the farther, in a
shell that ends at b, the function is a sum of four terms p Σ C(n) tⁿ Pₙ(cos θ):

    direct                 t = x / y           p = 1 / y
    reflected at a         t = a² / xy         p = a / xy
    reflected at b         t = xy / b²         p = 1 / b
    reflected at both      t = a²y / xb²       p = a / xb

No t exceeds 1, so nothing overflows. As t nears 1 a series stops converging; there the part of C
that goes as 1, 1/n, 1/(n+1) and 1/(n+2) is summed in closed form, and the rest falls as n⁻⁴.
"""

import numpy as np

from seeglab.forward._legendre import sum_terms

DEGREES = 4096  # leaves 1e-8 of a gradient where both points lie on one interface
DECAY = 15.0  # degrees × a shell's relative thickness, after which its echoes are down to e⁻³⁰
CENTRE = 1e-10  # mm; a point at the centre is put this far off it, to give it a direction


class Shells:
    """Shells about the origin, with outer `radii` in mm and conductivities in S/m, from inside."""

    def __init__(self, radii: np.ndarray, sigma: np.ndarray) -> None:
        self._edges = np.r_[0.0, radii]
        ratio = self._edges[:-1] / radii
        n = np.arange(1.0, max(DEGREES, DECAY / (1 - ratio.max())))
        whole = _coefficients(n, sigma, ratio[:, None] ** (2 * n + 1))
        whole = np.concatenate([_degree_zero(radii, sigma)[..., None], whole], axis=-1)
        self._images = _images(sigma)
        basis = np.column_stack([[1, 0, 1, 1 / 2], [n**0, 1 / n, 1 / (n + 1), 1 / (n + 2)]])
        self._series = np.stack([whole, whole - self._images @ basis])
        tail = np.maximum.accumulate(abs(self._series)[..., ::-1], axis=-1)[..., ::-1]
        first = abs(whole[:, :, :1, 1:2])
        self._tail = tail / np.where(first > 0, first, 1)

    def green(self, sources: np.ndarray, points: np.ndarray) -> np.ndarray:
        """`(source, point, 4)`: V per A, then its gradient at the point in V per A·m.

        The current leaves evenly through the surface, which cancels in any balanced source.
        Positions outside are taken at the nearest point of the surface.
        """
        radius, direction = self._polar(points)
        order = np.argsort(radius)
        found = np.empty((len(sources), len(points), 4))
        tables = self._edges, self._series, self._tail, self._images
        sum_terms(*self._polar(sources), radius[order], direction[order], order, *tables, found)
        found *= np.array([1e3, 1e6, 1e6, 1e6]) / (4 * np.pi)
        return found

    def _polar(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        central = np.linalg.norm(points, axis=1, keepdims=True) < CENTRE
        points = np.ascontiguousarray(np.where(central, [0, 0, CENTRE], points))
        radius = np.linalg.norm(points, axis=1)
        return np.minimum(radius, self._edges[-1]), points / radius[:, None]


def _coefficients(n: np.ndarray, sigma: np.ndarray, echo: np.ndarray) -> np.ndarray:
    """C `(shell of x, shell of y, term, degree)`; `echo` is (a/b)²ⁿ⁺¹ of each shell.

    The radial solution that is finite at the centre goes as rⁿ (1 + α (a/r)²ⁿ⁺¹), and the one that
    is insulated at the surface as r⁻ⁿ⁻¹ (1 + β (r/b)²ⁿ⁺¹). Both keep σ r u′/u across interfaces.
    """
    count = len(sigma)
    alpha, beta = np.zeros((2, count, len(n)), n.dtype)
    for k in range(count - 1):
        back = alpha[k] * echo[k]
        slope = sigma[k] / sigma[k + 1] * (n - (n + 1) * back) / (1 + back)
        alpha[k + 1] = (n - slope) / (n + 1 + slope)
    beta[-1] = (n + 1) / n
    for k in range(count - 1, 0, -1):
        back = beta[k] * echo[k]
        slope = sigma[k] / sigma[k - 1] * (n * back - n - 1) / (1 + back)
        beta[k - 1] = (n + 1 + slope) / (n - slope)
    table = np.zeros((count, count, 4, len(n)), n.dtype)
    for j in range(count):
        direct = 1 / (sigma[j] * (1 - alpha[j] * beta[j] * echo[j]))
        for i in range(j, -1, -1):
            if i < j:
                direct = direct * (1 + alpha[i + 1]) / (1 + alpha[i] * echo[i])
            table[i, j] = direct, direct * alpha[i], direct * beta[j], direct * alpha[i] * beta[j]
    return table


def _degree_zero(radii: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """C(0), from the resistance between y and the surface."""
    table = np.zeros((len(radii), len(radii), 4))
    across = np.r_[-np.diff(1 / radii) / sigma[1:], 0]
    table[..., 0] = 1 / sigma
    table[..., 2] = radii * np.cumsum(across[::-1])[::-1] - 1 / sigma
    return table


def _images(sigma: np.ndarray) -> np.ndarray:
    """The weights of 1, 1/n, 1/(n+1) and 1/(n+2) that match C to third order in 1/n."""
    # Without echoes C is rational in 1/n with no pole in the unit disc: Cauchy's formula applies.
    circle, steps = 0.3, 32
    z = circle * np.exp(2j * np.pi * np.arange(steps) / steps)
    values = _coefficients(1 / z, sigma, np.zeros((len(sigma), 1)))
    taylor = np.fft.fft(values)[..., :4].real / steps / circle ** np.arange(4)
    expansions = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 1, -1, 1], [0, 1, -2, 4]]
    return taylor @ np.linalg.inv(expansions)
