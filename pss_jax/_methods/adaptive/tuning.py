"""AdaptivePSS's constants. docs/quality.md says how they were chosen, and what each part adds."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """Sizes are standard deviations, and radii are lengths, as shares of the box."""

    # The global stage.
    first_size: float = 0.35
    near_size: float = 0.2  # of a search that begins at the best point
    far_size: float = 0.07  # of one that begins anywhere
    far_share: float = 0.9  # the chance of going far after a search that gained nothing
    keep_shape: float = 1  # whether a near search begins with the best point's shape
    settled_size: float = 0.008  # where a search ends, unless it is to polish
    polished_size: float = 0.0003
    same_place: float = 2.0  # in settled sizes: a search that ends so near its start polishes
    ample: float = 4000
    near_hope: float = 30.0  # give up when this many spreads of value behind the best
    far_hope: float = 3.0
    pace: float = 0.4  # at 1,000 evaluations for each variable
    shape_rate: float = 3.2  # at full pace, relative to CMA-ES's
    wall_relief: float = 0.5  # how much of the walls' inward push is taken back
    closing_share: float = 0.2  # of the budget, kept for polishing
    penalty: float = 1.0
    penalty_rate: float = 0.2
    multiplier_rate: float = 0.3

    # Scouts.
    scouts: float = 1.0  # in each batch
    lucky_share: float = 0.2  # of the batch that joins them after they succeed
    lattice_share: float = 0.15
    lattice_moves: float = 0.6
    logarithmic: float = 1
    logarithmic_radius: float = 0.3
    relaxed_radius: float = 0.3
    other_view: float = 0.25

    # The schedule.
    opening: float = 25
    turn: float = 15
    fruitless: float = 3
    fruitless_rate: float = 0.5
    surrogate_opening: float = 60
    refund: float = 0.7
    leading_rate: float = 1.5
    constrained_rate: float = 1.5
    trailing_rate: float = 0.08
    rough_rate: float = 0.03

    # Descents.
    first_radius: float = 0.2
    polish_radius: float = 0.02
    boldness: float = 100
    constrained_boldness: float = 8
    expansion: float = 3
    self_scaling: float = 2
    quadratic: float = 0.1
    maratos: float = 0.2
    margin: float = 2
    weight_memory: float = 0.3
    progress_memory: float = 0.6
    descent_hope: float = 50
    converged: float = 10
    patience: float = 6
    relaxed_patience: float = 2
    hop_share: float = 0.5
    hop_size: float = 0.15
    shaken_share: float = 0.5

    # The surrogate.
    model_radius: float = 0.5
    model_restart_radius: float = 0.2
    model_longest: float = 3
    model_error: float = 0.01
    model_floor: float = 0.5
    model_power: float = 2.5
    model_slope: float = 0.3
    model_shape_rate: float = 0.175
    model_growth: float = 2
    model_least_growth: float = 0.3
    model_most_growth: float = 3
    model_shrinkage: float = 0.7
    model_scatter: float = 0.6
    model_least_scatter: float = 0.3
    model_hope: float = 10
    model_patience: float = 14
    model_integer: float = 0.35
