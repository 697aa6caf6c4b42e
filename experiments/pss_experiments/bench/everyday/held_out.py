"""The third of the problems that is set aside, listed as the rest are."""

from . import held_out_convex, held_out_others

CONVEX = {
    held_out_convex.minimax_filter: 8,
    held_out_convex.advertising: 12,
    held_out_convex.production_plan: 24,
    held_out_convex.survey_weights: 16,
}
OTHERS = {
    held_out_others.spare_parts: 3_000,
    held_out_others.epidemic: 7_000,
    held_out_others.binding_curve: 7_000,
    held_out_others.fire_stations: 10_000,
    held_out_others.pumping: 30_000,
    held_out_others.two_regions: 30_000,
}
