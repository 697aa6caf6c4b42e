"""The local stage: quasi-Newton descents on finite differences."""
