"""A quadratic assignment by simulated annealing (Kirkpatrick, 1983), with its runners-up."""

from itertools import pairwise

import numba
import numpy as np

RESTARTS = 16  # from scratch, so that a mirror image of the best assignment is met too
RETRIES = 2  # for each item, with its best option barred
SWEEPS = 20  # moves per option in one run
COLDEST = 0.3  # in units of cost
HOTTEST = 1.5  # times the root of the number of items, as is the spread of a move's cost


def least_costs(
    unary: np.ndarray, pair: np.ndarray, item: np.ndarray, slot: np.ndarray
) -> np.ndarray:
    """For each option, the least total cost found among the assignments that use it.

    Each `item` takes one of its options, which are consecutive, and no two take the same `slot`.
    An item's last option has the slot -1, which any number may share. The total is the sum of the
    chosen options' `unary` and `pair` costs. The same input gives the same result.
    """
    starts = np.searchsorted(item, np.arange(item[-1] + 2))
    first = np.repeat(starts[1:, None] - 1, slot.max() + 2, axis=1)
    for option in range(len(item) - 1, -1, -1):
        first[item[option], slot[option]] = option
    least = np.full(len(item), np.inf)
    hottest = HOTTEST * np.sqrt(len(first))

    def run(costs: np.ndarray, chosen: np.ndarray, heat: float, seed: int) -> None:
        _anneal(costs, pair, item, slot, first, chosen, heat, SWEEPS * len(item), seed, least)

    def best() -> np.ndarray:
        return np.array([a + np.argmin(least[a:b]) for a, b in pairwise(starts)])

    nothing = starts[1:] - 1
    for seed in range(RESTARTS):
        run(unary, nothing.copy(), hottest, seed)
    for index in range(len(first)):
        for retry in range(RETRIES):
            chosen, barred = best(), unary.copy()
            if slot[chosen[index]] < 0:
                break
            barred[chosen[index]] = np.inf
            # Options that tie may come from different assignments, and so share a slot.
            clash = (slot[chosen][:, None] == slot[chosen]).sum(axis=1) > 1
            clash[index] = True
            heat = hottest * (retry + 1) / RETRIES
            run(barred, np.where(clash, nothing, chosen), heat, RESTARTS + index * RETRIES + retry)
    return least


@numba.njit(cache=True)
def _anneal(
    unary: np.ndarray,
    pair: np.ndarray,
    item: np.ndarray,
    slot: np.ndarray,
    first: np.ndarray,
    chosen: np.ndarray,
    heat: float,
    moves: int,
    seed: int,
    least: np.ndarray,
) -> None:
    """Move one item at a time; whichever it displaces takes the slot that it leaves, or none."""
    np.random.seed(seed)  # noqa: NPY002  numba's own generator, apart from NumPy's
    holder = np.full(first.shape[1], -1)
    field = unary.copy()  # each option's cost beside the other items' present choices
    total = 0.0
    for index, option in enumerate(chosen):
        holder[slot[option]] = index
        total += field[option]
        field += pair[option]
    for option in chosen:
        least[option] = min(least[option], total)
    cooling = (COLDEST / heat) ** (1 / moves)
    for _ in range(moves):
        heat *= cooling
        new = np.random.randint(len(item))  # noqa: NPY002
        mover, old = item[new], chosen[item[new]]
        if new == old:
            continue
        change = field[new] - field[old]
        other = holder[slot[new]] if slot[new] >= 0 and slot[new] != slot[old] else -1
        was = now = -1
        if other >= 0:
            was, now = chosen[other], first[other, -1]
            shift = field[now] - field[was] - pair[new, was] + pair[old, was]
            option = first[other, slot[old]]
            best = 0.0
            while slot[option] >= 0 and slot[option] == slot[old]:
                extra = field[option] + pair[new, option] - pair[old, option]
                extra -= field[first[other, -1]]
                if extra < best:
                    best, now = extra, option
                option += 1
            change += shift + best
        least[new] = min(least[new], total + change)
        if change < 0 or (change < 20 * heat and np.random.random() < np.exp(-change / heat)):  # noqa: NPY002
            total += change
            holder[slot[old]], chosen[mover] = -1, new
            for option in range(len(field)):
                field[option] += pair[new, option] - pair[old, option]
            if other >= 0:
                holder[slot[now]], chosen[other] = other, now
                for option in range(len(field)):
                    field[option] += pair[now, option] - pair[was, option]
            holder[slot[new]] = mover
            for option in chosen:
                least[option] = min(least[option], total)
