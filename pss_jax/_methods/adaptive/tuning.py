"""AdaptivePSS's constants. docs/quality.md says how they were chosen, and what each part adds."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """Sizes are standard deviations and radii are lengths, both as shares of the box.

    The switches are numbers so that an ablation can trace them.
    """

    # The schedule. Turns are counted in iterations of the local stage, and rates in its
    # generations for each one of the global stage.
    opening: float = 22  # the first turn of the descents
    surrogate_opening: float = 60  # and of the surrogate, in evaluations for each variable
    turn: float = 15  # the shortest later turn
    last_turn: float = 15  # with which a run ends
    refund: float = 1  # for improving the best point
    leading_rate: float = 1.5
    constrained_rate: float = 1.5  # when it leads with constraints, from the start
    trailing_rate: float = 0.08
    fruitless: float = 2  # after so many restarts of the global stage without a gain,
    fruitless_rate: float = 0.5  # this is the rate
    rough_rate: float = 0.03

    # Where descents start.
    neighbour_share: float = 0.5  # with mixed variables: a step or two from the best point
    hop_share: float = 0.4  # of the others: near the best point, instead of anywhere
    shaken_share: float = 0.5  # of those, by moving every variable
    hop_size: float = 0.15  # at most this far
    first_radius: float = 0.2
    polish_radius: float = 0.02
    relaxed_radius: float = 0.3  # in each variable, so that integers can move
    logarithmic_radius: float = 0.3  # relative to the linear view's

    # How they step.
    boldness: float = 100  # the first quasi-Newton step, in radii
    constrained_boldness: float = 8
    expansion: float = 3  # the radius after a good step, in its lengths
    self_scaling: float = 2  # the most that the inverse Hessian grows in one iteration
    quadratic: float = 0.1  # the largest cubic term of a rejected step that still teaches
    maratos: float = 0.2  # how far a step may leave a constraint, in its lengths
    margin: float = 2  # how far inside the constraints steps aim, in rounding errors
    weight_memory: float = 0.3  # the share of the merit's weights that outlasts an iteration

    # When they end.
    progress_memory: float = 0.6  # likewise for the recent progress
    descent_hope: float = 30  # when behind the best by this many times that progress
    converged: float = 10  # when the progress is this many rounding errors
    patience: float = 6  # after this many failures in a row
    relaxed_patience: float = 2  # or so many while integers move; 0 holds them throughout

    # The surrogate. A value at distance r, which is v times the typical one, has the error
    # model_error × (model_floor + r^model_power + model_height × v).
    model_error: float = 0.004
    model_floor: float = 0.5
    model_power: float = 2.3
    model_height: float = 3
    model_memory: float = 0.8  # the share of the last curvature that the next fit starts from
    model_radius: float = 0.5
    model_restart_radius: float = 0.2
    model_longest: float = 3  # of the trust region's axes
    model_growth: float = 2.3  # the radius after a gain, in lengths of its step,
    model_least_growth: float = 0.3  # within these limits
    model_most_growth: float = 3
    model_shrinkage: float = 0.7  # after no gain
    model_shape_rate: float = 0.16
    model_slope: float = 0.3  # curvatures less than this share of the slope shape nothing
    model_lag: float = 0.6  # the other candidates lie round this share of the step,
    model_scatter: float = 0.7  # at this distance in its lengths,
    model_least_scatter: float = 0.2  # with a step taken to be at least this long,
    model_integer: float = 0.35  # and further in stepped variables
    model_hope: float = 10  # it ends when behind the best by this many spreads of value,
    model_patience: float = 20  # or after this many generations without a gain

    # The global stage.
    first_size: float = 0.35
    near_size: float = 0.2  # of a search that begins at the best point
    far_size: float = 0.07  # of one that begins anywhere
    far_share: float = 0.9  # the chance of going far after a search that gained nothing
    settled_size: float = 0.008  # where a search ends, unless it is to polish
    polished_size: float = 0.0003  # a best point searched more finely is not polished again
    same_place: float = 2.0  # in settled sizes
    ample: float = 90  # from this budget, in units of n², every new best point is polished
    near_hope: float = 30.0  # give up when this many spreads of value behind the best
    far_hope: float = 3.0
    pace: float = 0.45  # at 1,000 evaluations for each variable
    stepped_slowing: float = 0.7  # the share of it that is lost if all variables have steps
    shape_rate: float = 3.2  # at full pace, relative to CMA-ES's
    wall_relief: float = 0.5  # how much of the walls' inward push is taken back
    closing_share: float = 0.2  # of the budget, kept for polishing
    penalty: float = 1.0  # in spreads of value for one spread of violation; 0 ranks by violation
    penalty_rate: float = 0.2
    multiplier_rate: float = 0.3

    # Scouts and the logarithmic view.
    scouts: float = 1.0  # in each batch
    lucky_share: float = 0.2  # of the batch that joins them after they succeed
    stepped_scouts: float = 0.08  # and that joins them if all variables have steps
    scan_draws: float = 500  # of each variable of a separable function; 0 turns the scan off
    scan_share: float = 0.4  # the most of the budget that it takes
    scan_end: float = 0.8  # and the share by which it is over
    logarithmic: float = 1  # 0 turns the view off
    other_view: float = 0.25  # the chance of a restart in the view that does not suit the best
