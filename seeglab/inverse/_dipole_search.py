"""Where one dipole explains whitened data best: a graded scan, then descent from its minima."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from seeglab.forward._base import HeadModel
from seeglab.inverse._source_space import brain_grid, contact_lead, intracranial, kept

SPACING = 8.0  # mm of the scan, far from contacts
#: mm, the spacing and how far from a contact it holds; valleys narrow as a contact nears.
FINER = ((4.0, 10.0), (2.0, 3.5))
FEWEST_POINTS = 500  # of a scan; a smaller brain gets a finer one
NEIGHBOURS = 7  # points, itself included, among which a start is the best
STARTS = 6
RIDGE = 1e-7  # of a lead field's power; a moment that one straight shaft cannot see stays zero
STEP = 0.05  # mm of a difference quotient
SETTLED = 0.01  # mm; a descent ends at a shorter step
MOST_STEPS = 25
DAMPINGS = np.geomspace(1e-9, 1e4, 60)  # of the largest curvature, from none to a crawl
CLOSE = 0.05  # of the data's norm; as large as the model error that a region allows for
RING_REACH = 2 * SPACING  # mm from a shaft; the scan itself resolves a wider ring
TURNS = 8  # places round a shaft that are tried


class Scan:
    """Points inside the skull, denser near contacts, with the contacts' lead field."""

    def __init__(self, model: HeadModel, sigma: np.ndarray) -> None:
        spacing = SPACING
        while len(points := brain_grid(model, spacing)[0]) < FEWEST_POINTS and spacing > 2:
            spacing /= 2
        self.midline = float(points[:, 0].mean())
        places = model.contacts.values
        contacts, groups = KDTree(places), [points]
        for step, reach in FINER:
            span = int(reach / step) + 1
            block = np.argwhere(np.ones((2 * span + 1,) * 3)) - span
            cubes = (places // step).astype(int)[:, None] + block
            near = (np.unique(cubes.reshape(-1, 3), axis=0) + 0.5) * step
            groups.append(near[(contacts.query(near)[0] < reach) & intracranial(model, near)])
        self.points = np.unique(np.vstack(groups), axis=0)
        self.tree = KDTree(self.points)
        self.neighbours = self.tree.query(self.points, [*range(1, NEIGHBOURS + 1)])[1]
        self.neighbours %= len(self.points)
        lead = contact_lead(model, self.points, sigma).transpose(2, 0, 1)
        self._lead = np.ascontiguousarray(lead, np.float32)
        self._latest = np.empty((0, 0)), self._lead

    def misfit(self, mix: np.ndarray, data: np.ndarray) -> np.ndarray:
        """The sum of squares that each point leaves of `data`, whose own is 1."""
        mix, (known, basis) = mix / abs(mix).max(), self._latest
        if known.shape != mix.shape or abs(known - mix).max() > 1e-9:
            basis = _orthonormal(mix.astype(np.float32) @ self._lead)
            self._latest = mix, basis
        return np.asarray(1 - ((data.T.astype(np.float32) @ basis) ** 2).sum(axis=(0, 1)), float)


def scan(model: HeadModel, sigma: np.ndarray) -> Scan:
    """The model's scan at these conductivities, built once."""
    return kept(model, ("scan", *sigma), lambda: Scan(model, sigma))


@dataclass(frozen=True)
class Problem:
    """`mix` `(rank, contact)` takes the model's contacts to `data` `(rank, component)`."""

    model: HeadModel
    sigma: np.ndarray
    mix: np.ndarray
    data: np.ndarray  # of unit norm
    scan: Scan
    sensors: KDTree  # the contacts in use

    def lead(self, points: np.ndarray) -> np.ndarray:
        """`(point, rank, axis)`."""
        lead = self.model._lead(points, self.sigma)
        return np.tensordot(self.mix, lead, 1).transpose(1, 0, 2)

    def residuals(self, points: np.ndarray) -> np.ndarray:
        """What the best moments at points `(..., 3)` leave of the data, `(..., value)`."""
        lead = self.lead(points.reshape(-1, 3))
        return np.asarray(self.data - lead @ moments(lead, self.data)).reshape(
            *points.shape[:-1], -1
        )

    def costs(self, points: np.ndarray) -> np.ndarray:
        """The sum of squares that each point leaves; infinite outside the skull."""
        costs, inside = np.full(len(points), np.inf), intracranial(self.model, points)
        if inside.any():
            costs[inside] = (self.residuals(points[inside]) ** 2).sum(axis=1)
        return costs

    def linearized(self, points: np.ndarray, step: float = STEP) -> tuple[np.ndarray, np.ndarray]:
        """Residuals `(point, value)` and their slopes per mm `(point, axis, value)`.

        The moment is fitted anew at each end of a difference. That cancels the lead field's jump
        between tissues, and leaves the slope that no change of moment can mimic.
        """
        centres = points[:, None]
        shifts = step * np.eye(3)
        ahead, behind = intracranial(self.model, np.stack([centres + shifts, centres - shifts]))
        signs = np.where(ahead, 1, -1 * behind)[..., None]
        found = self.residuals(np.concatenate([centres, centres + signs * shifts], axis=1))
        return found[:, 0], (found[:, 1:] - found[:, :1]) * signs / step

    def confined(self, points: np.ndarray) -> np.ndarray:
        """Points outside the skull are drawn towards the scan until they are inside."""
        out = np.flatnonzero(~intracranial(self.model, points))
        if len(out):
            points = points.copy()
            safe = self.scan.points[self.scan.tree.query(points[out])[1]]
            path = safe + (1 - np.geomspace(0.01, 1, 16))[:, None, None] * (points[out] - safe)
            points[out] = path[intracranial(self.model, path).argmax(axis=0), range(len(out))]
        return points


def moments(lead: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The least-squares moments `(point, axis, time)` for `lead` `(point, rank, axis)`."""
    gram = lead.transpose(0, 2, 1) @ lead
    ridge = RIDGE * np.einsum("paa->p", gram) + np.finfo(float).tiny
    return np.linalg.solve(gram + ridge[:, None, None] * np.eye(3), lead.transpose(0, 2, 1) @ data)


def search(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Every place tried `(n, 3)` and the sum of squares it leaves; the best comes first."""
    grid = problem.scan
    misfit = grid.misfit(problem.mix, problem.data)
    minima = np.flatnonzero(misfit <= misfit[grid.neighbours].min(axis=1))
    points, costs = _descend(problem, grid.points[minima[np.argsort(misfit[minima])[:STARTS]]])
    best = costs.argmin()
    if len(ring := _ring(problem, points[best])):
        turned, left = _descend(problem, ring, costs[best])
        points, costs = np.vstack([points, turned]), np.r_[costs, left]
    order = np.argsort(costs)
    return np.vstack([points[order], grid.points]), np.r_[costs[order], misfit]


def _descend(
    problem: Problem, points: np.ndarray, rival: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Newton steps within a trust radius, from all starts at once."""
    points = points.copy()
    residuals, slopes = problem.linearized(points)
    costs = (residuals**2).sum(axis=1)
    trust = np.maximum(problem.sensors.query(points)[0] / 2, 1.0)
    live = np.ones(len(points), bool)
    for _ in range(MOST_STEPS):
        steps, gain, most = _steps(residuals, slopes, trust)
        length = np.linalg.norm(steps, axis=1)
        best = min(costs.min(), rival)
        # A start goes on while it may yet be the best, or come close enough to widen the region.
        hope, close = costs - 2 * most, best * (1 + 8 / residuals.shape[1])
        live &= (hope <= best) | ((hope < close + CLOSE**2) & (costs > close + CLOSE**2 / 25))
        live &= (length > SETTLED) & (gain > np.where(costs > best, 2e-3, 1e-4) * costs)
        apart = np.linalg.norm(points[:, None] - points, axis=-1)
        live &= ~((apart < 0.5) & (costs < costs[:, None])).any(axis=1)
        if not live.any():
            break
        rows = np.flatnonzero(live)
        trial = problem.confined(points[rows] + steps[rows])
        found, sloped = problem.linearized(trial)
        left = (found**2).sum(axis=1)
        kept_promise = (costs[rows] - left) / gain[rows]
        trust[rows] = length[rows] * np.where(
            kept_promise > 0.6, 2, np.where(kept_promise > 0.2, 1, 0.3)
        )
        better = left < costs[rows]
        rows = rows[better]
        points[rows], costs[rows] = trial[better], left[better]
        residuals[rows], slopes[rows] = found[better], sloped[better]
    return points, costs


def _steps(
    residuals: np.ndarray, slopes: np.ndarray, trust: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The least damped steps within `trust` mm; the gain they promise, and that of full steps."""
    curvature, axes = np.linalg.eigh(slopes @ slopes.transpose(0, 2, 1))
    pull = -np.einsum("pab,pa->pb", axes, np.einsum("pav,pv->pa", slopes, residuals))
    damping = DAMPINGS[:, None, None] * (curvature[:, -1:] + 1e-30)
    tried = pull / (curvature + damping)
    fits = np.linalg.norm(tried, axis=-1) <= trust
    fits[-1] = True
    step = tried[fits.argmax(axis=0), range(len(trust))]
    gain = (step * (2 * pull - curvature * step)).sum(axis=1)
    return np.einsum("pab,pb->pa", axes, step), gain, (pull * tried[0]).sum(axis=1)


def _ring(problem: Problem, point: np.ndarray) -> np.ndarray:
    """The point turned about the line of its nearest contacts, which cannot tell these apart."""
    near = problem.sensors.data[problem.sensors.query(point, min(4, problem.sensors.n))[1]]
    _, sizes, axes = np.linalg.svd(near - near.mean(axis=0))
    if sizes[1] > 0.2 * sizes[0] or np.linalg.norm(near[0] - point) > RING_REACH:
        return np.empty((0, 3))
    across = axes[1:].T @ axes[1:] @ (point - near.mean(axis=0))
    angles = 2 * np.pi * np.arange(1, TURNS)[:, None] / TURNS
    ring = point + (np.cos(angles) - 1) * across + np.sin(angles) * np.cross(axes[0], across)
    return problem.confined(ring)


def _orthonormal(lead: np.ndarray) -> np.ndarray:
    """Gram-Schmidt on each point's three columns of `(axis, rank, point)`, in place."""
    floor = RIDGE * np.einsum("arp,arp->p", lead, lead) + np.finfo(lead.dtype).tiny
    for axis, column in enumerate(lead):
        for earlier in lead[:axis]:
            column -= earlier * np.einsum("rp,rp->p", earlier, column)
        power = np.einsum("rp,rp->p", column, column)
        column *= (power > floor) / np.sqrt(power + floor * (power <= floor))
    return lead
