"""JAX and XLA plumbing that knows nothing of optimisation."""
