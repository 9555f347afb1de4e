"""Allocates the hard multipliers among the products of a look's formulas."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..target import FittedStage

MIN_HARD_PRODUCT_SIZE = 40  # the product of the two operand widths


def assign_multipliers(stages: Sequence[FittedStage], multiplier_count: float) -> list[FittedStage]:
    """Return `stages` with hard multipliers for up to `multiplier_count` largest products."""
    sizes = {
        (fitted.stage, index): size
        for fitted in stages
        for index, size in fitted.stage.assignable_product_sizes.items()
    }
    count = int(np.clip(multiplier_count, 0, len(sizes)))
    largest_products = sorted(sizes, key=lambda key: -sizes[key])[:count]
    hard_products = [key for key in largest_products if sizes[key] >= MIN_HARD_PRODUCT_SIZE]
    assigned_stages = []
    for fitted in stages:
        indices = {index for stage, index in hard_products if stage is fitted.stage}
        assigned_stages.append(replace(fitted, stage=fitted.stage.assign_multipliers(indices)))
    return assigned_stages
