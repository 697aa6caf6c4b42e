"""The global stage: an evolution strategy with restarts."""
