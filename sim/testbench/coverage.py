"""Finds a set of pixels whose outputs detect a flipped bit in any table of a core.

Reading a word is not enough, since a clamp can mask it and rounding masks its low bits. So each
word has several coverage goals, and each goal keeps the pixel that would detect the smallest
change.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ...gen.compiler.design import Design
from ...gen.ir.steps import Floats
from ...gen.ir.stimulus import BATCH_PIXELS, generate_test_ranks
from ...hw.datapath.fixed_point import Ints
from ...hw.stages.cube import CubeStage
from ...hw.stages.curve import CurveStage
from ...hw.stages.greys import GreyCorrectionStage
from ...hw.stages.matrix import FoldedMatrixStage
from .observability import ObservabilityAnalysis, OutputEffect, StageObservation
from .scoreboard import CubeScorer, GoalScoreboard

MIN_ROUNDS, MAX_ROUNDS = 4, 24
PIXELS_PER_EXTRA_ROUND = 4000  # The search runs one more round per this many selected pixels.
MAX_STAGNANT_ROUNDS = 3  # The search ends after this many rounds that reach no new goal.
MAX_PIXEL_COUNT = 400_000  # It also ends above this count.
SEED_PIXEL_COUNT = 4096  # The search continues around this many of the most recently found pixels.
BLOCK_PIXELS = 1 << 14  # All of a formula's values are in memory at once for one block.
# The number of goals per word. More rounding after a word makes one prediction less reliable.
ROM_GOALS, SUM_GOALS, POLYNOMIAL_GOALS = 4, 16, 32
JITTER_RADII_CELLS = 0, 0.15, 0.15, 0.3, 0.3, 0.5, 0.5  # Distances from a cube's points.

# The key of the table that is read, each pixel's goal, and each pixel's score for that goal.
TableRead = tuple[object, Ints, Floats]


def find_covering_pixels(design: Design, seed: int = 0) -> Ints:
    """Return input codes whose outputs detect faults in the tables of `design`.

    The search starts with every grey, and continues around the pixels that reached new goals.
    """
    rng, span, analysis = (
        np.random.default_rng(seed),
        design.input.rank_span,
        ObservabilityAnalysis(design),
    )
    scoreboards: dict[object, GoalScoreboard] = defaultdict(GoalScoreboard)
    cube_scorers: dict[int, CubeScorer] = {}
    key_shape = (span.high - span.low + 1,) * 3  # A pixel's key is its flat index in this shape.

    def decode_keys(keys: Sequence[Ints]) -> Ints:
        return np.column_stack(np.unravel_index(np.concatenate(keys), key_shape)) + span.low

    def score_pixels(pixels: Ints) -> Ints:
        """Score `pixels` on every table, and return those that reach a new goal."""
        new_keys = [np.empty(0, np.int64)]
        for block in np.array_split(pixels, len(pixels) // BLOCK_PIXELS + 1):
            keys = np.asarray(np.ravel_multi_index(tuple((block - span.low).T), key_shape))
            observations = analysis.observe_stages(design.input.encode_ranks(block))
            for index, observation in enumerate(observations):
                for table, goals, scores in _score_table_reads(observation, rng):
                    new_keys.append(scoreboards[index, table].update_goals(goals, scores, keys))
                if isinstance(observation.stage, CubeStage):
                    if index not in cube_scorers:
                        cube_scorers[index] = CubeScorer(observation.stage)
                        for fault, scoreboard in cube_scorers[index].scoreboards.items():
                            scoreboards[index, fault] = scoreboard
                    new_keys += cube_scorers[index].score_reads(observation, keys)
        return decode_keys(new_keys)

    def generate_neighbours(pixels: Ints) -> Ints:
        max_offset = 1 << rng.integers(0, max(span.bits - 3, 2), (BATCH_PIXELS // 2, 1))
        offsets = rng.integers(-max_offset, max_offset + 1, (len(max_offset), 3))
        return np.clip(rng.choice(pixels, len(max_offset)) + offsets, span.low, span.high)

    def collect_selected_pixels() -> Ints:
        """Return the distinct pixels that are the best for any goal, and the darkest grey."""
        keys = np.sort(np.concatenate([[0], *(x.selected_keys for x in scoreboards.values())]))
        return decode_keys([keys[np.diff(keys, prepend=-1) > 0]])

    seed_pixels = greys = np.arange(span.low, span.high + 1)[:, None].repeat(3, axis=1)
    score_pixels(greys)
    for observation in analysis.observe_stages(design.input.encode_ranks(greys)):
        if isinstance(observation.stage, CubeStage):
            for pixels in _generate_lattice_pixels(
                observation.stage, observation, greys[:, 0], rng
            ):
                score_pixels(pixels.clip(span.low, span.high))
    selected, stagnant_rounds = collect_selected_pixels(), 0
    for round_number in range(1, MAX_ROUNDS + 1):
        frontier_keys = [np.empty(0, np.int64), *(x.frontier_keys for x in scoreboards.values())]
        frontier = np.vstack([seed_pixels[:1], decode_keys(frontier_keys)])
        pixels = (
            generate_test_ranks(rng, span, BATCH_PIXELS // 2),
            generate_neighbours(seed_pixels),
            generate_neighbours(selected),
            generate_neighbours(frontier),
        )
        new_pixels = score_pixels(np.vstack(pixels))
        seed_pixels = np.vstack([rng.permutation(new_pixels), seed_pixels])[:SEED_PIXEL_COUNT]
        selected, stagnant_rounds = (
            collect_selected_pixels(),
            0 if len(new_pixels) else stagnant_rounds + 1,
        )
        has_converged = (
            stagnant_rounds >= MAX_STAGNANT_ROUNDS
            and round_number >= MIN_ROUNDS + len(selected) // PIXELS_PER_EXTRA_ROUND
        )
        if has_converged or len(selected) > MAX_PIXEL_COUNT:
            break
    codes = np.vstack([design.input.encode_ranks(selected), *_list_overridden_inputs(design)])
    codes = codes[np.lexsort(codes.T[::-1])]  # np.unique is several times slower on rows.
    return codes[np.append(True, np.diff(codes, axis=0).any(axis=1))]


def _list_overridden_inputs(design: Design) -> Iterator[Ints]:
    """Yield the inputs in the exception table, their neighbours, and the greys of a grey stage."""
    span, offsets = design.input.span, np.vstack([np.zeros(3, int), np.eye(3), -np.eye(3)])
    yield (
        (design.exceptions[:, None] + offsets.astype(int)).reshape(-1, 3).clip(span.low, span.high)
    )
    if isinstance(stage := design.plan.stages[-1], GreyCorrectionStage):
        # Without a table, it is enough to sample the levels.
        stride = 1 if stage.segments.levels else 1 << max(span.bits - 8, 0)
        greys = np.arange(span.low, span.high + 1, stride)[:, None].repeat(3, axis=1)
        if stage.in_chroma is not None:
            greys[:, 1:] = stage.in_chroma
        yield greys


def _generate_lattice_pixels(
    cube: CubeStage, grey_observation: StageObservation, levels: Ints, rng: np.random.Generator
) -> Iterator[Ints]:
    """Yield the pixel nearest to each point of `cube`, and then sets of randomly offset ones.

    The positions are derived from the grey `levels`, so they are accurate only if no earlier stage
    mixes the channels.
    """
    axes = []
    for x, bits, point_count in zip(
        grey_observation.rgb, cube.frac_bits, cube.lattice.shape, strict=False
    ):
        axes.append(
            np.unique([levels[np.abs(x - (k << bits)).argmin()] for k in range(point_count)])
        )
    nearest, cell_sizes = (
        np.stack(np.meshgrid(*values), axis=-1).reshape(-1, 3)
        for values in (axes, [np.diff(x, append=x[-1] + np.ptp(x[-2:])) for x in axes])
    )
    for radius in JITTER_RADII_CELLS:
        yield nearest + np.rint(rng.uniform(-radius, radius, cell_sizes.shape) * cell_sizes).astype(
            np.int64
        )


def _score_table_reads(
    observation: StageObservation, rng: np.random.Generator
) -> Iterator[TableRead]:
    """Yield the goals and the scores of the pixels, for each table of a stage that is no cube."""
    stage, rgb = observation.stage, observation.rgb
    random_slots = rng.integers(0, POLYNOMIAL_GOALS, len(rgb[0]))
    signs = 1 - 2 * (random_slots & 1)

    def assign_goals(
        addresses: Ints, goals_per_word: int, effect: OutputEffect
    ) -> tuple[Ints, Floats]:
        """Assign each pixel to a random goal of the word that it reads, and return its score.

        Half of the goals are for a word that is too high, and half for one that is too low.
        """
        return addresses * goals_per_word + (
            random_slots & (goals_per_word - 1)
        ), effect.compute_detectability(signs)

    for read_index, (entries, effect) in enumerate(observation.reads):
        yield read_index, *assign_goals(entries, POLYNOMIAL_GOALS, effect)
    if isinstance(stage, CurveStage):
        for c, (channel, x) in enumerate(zip(stage.channels, rgb, strict=True)):
            segments = channel.segments.model(x)
            goals_per_word = POLYNOMIAL_GOALS if channel.degree else ROM_GOALS
            yield c, *assign_goals(segments, goals_per_word, observation.effects[c])
            if channel.degree:  # A segment's ends test its breakpoints and its higher-order terms.
                yield (c, "low"), segments, -x.astype(np.float64)
                yield (c, "high"), segments, x.astype(np.float64)
    elif isinstance(stage, FoldedMatrixStage):
        for c, (index, x) in enumerate(zip(stage.indices, rgb, strict=True)):
            for column, effect in enumerate(observation.effects):
                yield (c, column), *assign_goals(index.model(x), SUM_GOALS, effect)
