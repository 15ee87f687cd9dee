"""The line between two nodes, as points on the page. A row of NaN lifts the pen.

`segments` has the shape (pairs, 2 ends, 2 coordinates).
"""

from collections.abc import Callable

import numpy as np

from daskgraph.positions import from_sphere, to_sphere

BOW = 0.08  # how far the middle of an arc lies from its chord, as a share of the chord
STEP = 2.0  # degrees of a great circle that are drawn as one straight line
HALVINGS = 12  # of a step, which find the seam to within 60 m
LIFT = np.full((1, 2), np.nan)

Projection = Callable[[np.ndarray], np.ndarray]


def arcs(segments: np.ndarray) -> np.ndarray:
    """Bow the edges a little, or one that skips a node of a chain would hide behind the others."""
    start, step = segments[:, :1], np.diff(segments, axis=1)
    along = np.linspace(0, 1, 13)[:, None]
    return start + along * step + 4 * BOW * along * (1 - along) * step[..., ::-1] * (-1, 1)


def the_short_way(segments: np.ndarray) -> list[np.ndarray]:
    """Straight lines in degrees. One across the seam leaves at one side and enters at the other."""
    paths = list(segments)
    turns = np.round(np.nan_to_num(segments[:, 1, 0] - segments[:, 0, 0]) / 360)
    for pair in np.flatnonzero(turns):
        (start, end), shift = segments[pair], np.array([360 * turns[pair], 0])
        paths[pair] = np.vstack([start, end - shift, LIFT, start + shift, end])
    return paths


def great_circles(segments: np.ndarray, project: Projection) -> list[np.ndarray]:
    """The shortest ways over the globe, projected, and cut wherever the projection jumps."""
    if not len(segments):
        return []
    start, end = to_sphere(segments[:, 0]), to_sphere(segments[:, 1])
    cosines = (start * end).sum(axis=1)
    across = end - cosines[:, None] * start
    sines = np.linalg.norm(across, axis=1)
    # Every way between antipodes is as short: go north.
    north = to_sphere(segments[:, 0] + (0, 90))
    across = np.where(sines[:, None] > 1e-9, across / sines.clip(1e-9)[:, None], north)
    angles = np.nan_to_num(np.arctan2(sines, cosines))
    counts = 1 + np.ceil(np.degrees(angles) / STEP).clip(1).astype(int)
    pair, first = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
    along = ((np.arange(len(pair)) - first[pair]) * (angles / (counts - 1))[pair])[:, None]
    vectors = np.cos(along) * start[pair] + np.sin(along) * across[pair]

    def on_page(vectors: np.ndarray) -> np.ndarray:
        return project(from_sphere(vectors))

    points, steps = on_page(vectors), np.flatnonzero(np.diff(pair) == 0)
    cut, before, after = _jumps(steps, vectors, points, on_page)
    gaps = np.stack([before, np.full_like(before, np.nan), after], axis=1).reshape(-1, 2)
    points = np.insert(points, np.repeat(cut + 1, 3), gaps, axis=0)
    return np.split(points, (first + 3 * np.searchsorted(cut, first))[1:])


def _jumps(
    steps: np.ndarray, vectors: np.ndarray, points: np.ndarray, on_page: Projection
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps that cross a seam, and the points at its two sides.

    Halving a step halves its length on the page, unless it holds a jump. So this needs to know
    nothing of the projection, which may have several seams.
    """
    ends = np.stack([vectors[steps], vectors[steps + 1]], axis=1)
    drawn = np.stack([points[steps], points[steps + 1]], axis=1)
    for _ in range(HALVINGS):
        if not len(steps):
            break
        middle = ends.mean(axis=1)
        drawn_middle = on_page(middle)
        halves = np.linalg.norm(drawn - drawn_middle[:, None], axis=2)
        whole = np.linalg.norm(drawn[:, 1] - drawn[:, 0], axis=1)
        nearer = np.arange(len(steps)), halves.argmin(axis=1)
        ends[nearer], drawn[nearer] = middle, drawn_middle
        still_long = halves.max(axis=1) > 0.7 * whole
        steps, ends, drawn = steps[still_long], ends[still_long], drawn[still_long]
    return steps, drawn[:, 0], drawn[:, 1]


def half_way(paths: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A point near the middle of each path, and the step on which it lies."""
    middles, steps = np.full((2, len(paths), 2), np.nan)
    for number, path in enumerate(paths):
        moves = np.diff(path, axis=0)
        covered = np.nancumsum(np.hypot(*moves.T))
        if covered[-1] > 0:
            # Short of the very middle, where a line that is cut at the seam may be off the map.
            wanted = (0.2 if np.isnan(path).any() else 0.5) * covered[-1]
            at = np.searchsorted(covered, wanted)
            steps[number] = moves[at]
            middles[number] = path[at + 1] - moves[at] * (covered[at] - wanted) / np.hypot(
                *moves[at]
            )
    return middles, steps
