"""What to optimise, and the flat box that methods search."""
