"""Dividing work among tasks."""

import heapq
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from bidreplay.logs.readers import FilePart

GROUP_OVERHEAD_ROWS = 5_000  # what a group costs beyond its rows, counted in rows
_PART_OVERHEAD_ROWS = 5_000  # likewise, a file or a row group
_MOST_TASK_ROWS = 4_000_000  # keeps a task's sort in memory and a retry cheap
_LEAST_TASK_ROWS = 100_000
_TASKS_PER_CORE = 4


def task_count(rows: int | None, cores: int, least_when_large: int = 1) -> int:
    """Return how many tasks suit this many rows. None is an unknown number, taken to be large."""
    when_large = max(cores * _TASKS_PER_CORE, least_when_large)
    if rows is None:
        return when_large
    return max(min(when_large, rows // _LEAST_TASK_ROWS + cores), rows // _MOST_TASK_ROWS)


def assign_groups(rows: Sequence[int], cores: int, least_when_large: int = 1) -> np.ndarray:
    """Return each group's task: the largest groups go first, each to the least loaded task.

    Hashing the groups' names instead would put some large ones together, and leave tasks idle.
    """
    wanted = max(task_count(size, cores, least_when_large) for size in (None, sum(rows)))
    loads = [(0, task) for task in range(min(len(rows), wanted))]
    tasks = np.zeros(len(rows), np.int64)
    for group in sorted(range(len(rows)), key=lambda group: -rows[group]):
        load, task = loads[0]
        heapq.heapreplace(loads, (load + rows[group] + GROUP_OVERHEAD_ROWS, task))
        tasks[group] = task
    return tasks


def work_of(parts: Sequence[FilePart]) -> np.ndarray:
    """Return what reading each part costs, counted in rows."""
    return np.array([part.estimated_rows for part in parts], np.int64) + _PART_OVERHEAD_ROWS


def assign_parts(parts: Sequence[FilePart], most_tasks: int) -> list[Sequence[FilePart]]:
    """Return each task's parts: neighbours, so that it can join their small blocks."""
    work = work_of(parts)
    task_of_part = (np.cumsum(work) - work) * most_tasks // (work.sum() or 1)
    starts = np.unique(task_of_part, return_index=True)[1].tolist()
    return [parts[start:stop] for start, stop in pairwise([*starts, len(parts)])] or [[]]
