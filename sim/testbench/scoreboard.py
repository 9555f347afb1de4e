"""Keeps the best pixel for each coverage goal of a table, and scores the reads of a cube."""

import numpy as np

from ...gen.ir.steps import Floats, Lattice
from ...hw.datapath.fixed_point import Ints
from ...hw.stages.cube import CubeStage, TetrahedralCube
from ...hw.stages.cube_compressed import CompressedCube
from .observability import StageObservation

MAX_FAULT_BITS = 24  # The width of the largest modelled fault in a cube's entry.
MIN_DETECTABILITY = 2.0 ** (2 - MAX_FAULT_BITS)  # Even a saturated output shows such a fault.
THRESHOLD_MARGIN = 0.999  # It covers the rounding errors of float32.


class GoalScoreboard:
    """Holds the key of the pixel with the highest score so far for each goal of one table."""

    def __init__(self) -> None:
        self.scores, self.keys = np.empty(0), np.empty(0, np.int64)

    def reserve_goals(self, goal_count: int) -> None:
        """Add unreached goals until there are at least `goal_count`."""
        if (new_goal_count := goal_count - len(self.scores)) > 0:
            self.scores = np.append(self.scores, np.full(new_goal_count, -np.inf))
            self.keys = np.pad(self.keys, (0, new_goal_count))

    def update_goals(self, goals: Ints, scores: Floats, keys: Ints) -> Ints:
        """Keep each of `keys` that beats its goal's score, and return those that reach a new
        goal.
        """
        self.reserve_goals(int(goals.max(initial=-1)) + 1)
        previous_scores = self.scores.take(goals)
        (winners,) = np.nonzero(scores > previous_scores)
        np.maximum.at(self.scores, goals[winners], scores[winners])
        winners = winners[scores[winners] == self.scores[goals[winners]]]
        winners = winners[np.unique(goals[winners], return_index=True)[1]]
        self.keys[goals[winners]] = keys[winners]
        return keys[winners[np.isinf(previous_scores[winners])]]

    @property
    def selected_keys(self) -> Ints:
        """The best pixel of each goal that has been reached."""
        return self.keys[np.isfinite(self.scores)]

    @property
    def frontier_keys(self) -> Ints:
        """The pixels whose goal is next to one that no pixel has reached yet."""
        is_unreached = np.pad(np.isinf(self.scores), 1)
        return self.keys[~is_unreached[1:-1] & (is_unreached[:-2] | is_unreached[2:])]


class CubeScorer:
    """Holds a scoreboard for each channel and fault sign of `cube`, with a goal for each point.

    A cube has too many entries for each to get its own pixels, so one pixel must serve several
    goals. The score is therefore coarse: it is the mask of the bits whose flips are detected. Of
    pixels with equal scores, the first is kept.
    """

    def __init__(self, cube: CubeStage) -> None:
        self._frac_bits = cube.frac_bits
        self._lattice, self._points, self._faults = _model_cube_faults(cube)
        self.scoreboards = {fault: GoalScoreboard() for fault in self._faults}
        # For each fault and point, a read with less detectability cannot raise the score. Few
        # reads reach it after the first rounds, and only those are scored.
        self._thresholds = np.zeros((len(self._faults), cube.lattice[..., 0].size), np.float32)
        min_lsb_size = min(sizes.min() for sizes, _ in self._faults.values())
        self._floor = np.float32(MIN_DETECTABILITY / min_lsb_size)

    def score_reads(self, observation: StageObservation, keys: Ints) -> list[Ints]:
        """Score the pixels `keys` on each corner, and return those that reach a new goal."""
        position = np.array(observation.rgb) / 2.0 ** np.array(self._frac_bits)[:, None]
        position = self._lattice.input_clamp.apply(position.T).T
        detectabilities = [
            observation.effects[c].compute_detectability(sign) for c, sign in self._faults
        ]
        coarse_detectabilities = np.maximum(np.array(detectabilities, np.float32), self._floor)
        new_keys = []
        for corner, weight in self._lattice.get_corner_weights(position):
            points = self._points.take(np.asarray(corner, np.int64), mode="clip")
            goal_count, coarse_weight = int(points.max()) + 1, weight.astype(np.float32)
            for k, (fault, (lsb_sizes, fault_bits)) in enumerate(self._faults.items()):
                scoreboard, thresholds = self.scoreboards[fault], self._thresholds[k]
                scoreboard.reserve_goals(goal_count)
                limits = thresholds.take(points, mode="clip")
                (reads,) = np.nonzero(coarse_detectabilities[k] * coarse_weight >= limits)
                if not len(reads):
                    continue
                goals, weights = points[reads], weight[reads]
                sizes, bits = lsb_sizes[goals], fault_bits[goals]
                weighted = (
                    np.maximum(detectabilities[k][reads] * sizes, MIN_DETECTABILITY) * weights
                )
                masked_bit_count = np.maximum(1 - np.frexp(weighted)[1], 0)
                detected_bits = (bits >> masked_bit_count) << masked_bit_count
                scores = np.where((detected_bits > 0) & (weights > 0), detected_bits, -np.inf)
                new_keys.append(scoreboard.update_goals(goals, scores, keys[reads]))
                missed_bits = bits - np.maximum(scoreboard.scores[goals], 0)
                thresholds[goals] = _compute_detection_threshold(missed_bits) / sizes
        return new_keys


def _compute_detection_threshold(missed_bits: np.ndarray) -> Floats:
    """Return a lower bound on the detectability per LSB that shows any of `missed_bits`."""
    threshold = np.ldexp(THRESHOLD_MARGIN, 1 - np.frexp(missed_bits)[1])
    return np.where(missed_bits == 0, np.inf, threshold)


def _model_cube_faults(
    cube: CubeStage,
) -> tuple[Lattice, Ints, dict[tuple[int, int], tuple[Floats, Ints]]]:
    """Return the lattice of `cube`, the point at each corner index, and its faults.

    For each channel and sign, the faults have two values per point: the LSB of its stored number,
    in output LSBs, and the mask of the bits whose flip moves it in that direction. Higher bits
    represent the fields that a compressed cube's points share.
    """
    method = "tetrahedral" if isinstance(cube, TetrahedralCube) else "trilinear"
    shape, faults = cube.lattice.shape[:3], {}
    points = np.pad(np.arange(np.prod(shape)).reshape(shape), [(0, 1)] * 3).ravel()
    for c in range(3):
        stored_values, lsb_size, width = cube.lattice[..., c], np.ones(shape), cube.spans[c].bits
        if isinstance(cube, CompressedCube):
            bricks, header = cube.bricks, cube.bricks.header
            columns = bricks.residuals[c], header.widths[c], header.centres[c], header.exponents[c]
            residual, width, centre, exponent = map(
                bricks.grid.scatter_bricks, np.broadcast_arrays(*columns)
            )
            stored_values = ((residual >> exponent) - centre + (1 << width) - 1) >> 1
            lsb_size = (2 << exponent) * bricks.gains[c]
        lsb_sizes = lsb_size.ravel() * 2.0 ** (cube.extra_bits - cube.shifts[c])
        shared_bits = (1 << MAX_FAULT_BITS) - (1 << np.clip(width, 1, MAX_FAULT_BITS - 1))
        for sign, flips in (1, ~stored_values), (-1, stored_values):
            faults[c, sign] = lsb_sizes, ((flips & ((1 << width) - 1)) | shared_bits).ravel()
    return Lattice(cube.lattice.astype(np.float64), method), points, faults
