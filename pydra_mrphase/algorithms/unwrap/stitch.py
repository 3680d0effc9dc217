"""Brings regions that were unwrapped apart into agreement, by votes along their borders."""

import heapq
from collections import Counter

import numpy as np


def stitch(
    count: int, first: np.ndarray, second: np.ndarray, turns: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The turns to add to each of ``count`` regions, and the group that each ends up in.

    Each vote says, with a weight, that region ``second`` needs ``turns`` more than ``first``. The
    clearest border is settled first, and the joined regions then pool their votes.
    """
    ballots: list[dict[int, Counter[int]]] = [{} for _ in range(count)]
    lowest = int(turns.min(initial=0))
    shape = (count, count, int(turns.max(initial=0)) - lowest + 1)
    keys, inverse = np.unique(
        np.ravel_multi_index((first, second, turns - lowest), shape), return_inverse=True
    )
    columns = (*np.unravel_index(keys, shape), np.bincount(inverse, weights))
    for a, b, turn, weight in zip(*(column.tolist() for column in columns), strict=True):
        ballots[a].setdefault(b, Counter())[turn + lowest] += weight
        ballots[b].setdefault(a, Counter())[-turn - lowest] += weight

    offsets, groups = np.zeros(count, np.int64), np.arange(count)
    members = [[region] for region in range(count)]
    heap = [(-_lead(v), a, b) for a in range(count) for b, v in ballots[a].items() if a < b]
    heapq.heapify(heap)
    while heap:
        lead, a, b = heapq.heappop(heap)
        if b not in ballots[a] or -lead != _lead(ballots[a][b]):
            continue
        if len(members[a]) < len(members[b]):
            a, b = b, a
        shift = ballots[a].pop(b).most_common(1)[0][0]
        del ballots[b][a]
        offsets[members[b]] += shift
        groups[members[b]] = a
        members[a] += members[b]
        for other, votes in ballots[b].items():
            del ballots[other][b]
            for turn, weight in votes.items():
                ballots[a].setdefault(other, Counter())[turn + shift] += weight
                ballots[other].setdefault(a, Counter())[-turn - shift] += weight
            heapq.heappush(heap, (-_lead(ballots[a][other]), a, other))
        ballots[b] = {}
    return offsets, groups


def _lead(votes: Counter[int]) -> float:
    best, runner_up = [*sorted(votes.values(), reverse=True), 0][:2]
    return best - runner_up
