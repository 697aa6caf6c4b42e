"""Differentiate a solution through the optimality conditions at the point found."""
