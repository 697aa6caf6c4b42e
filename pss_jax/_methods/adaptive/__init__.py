"""`AdaptivePSS` and its stages."""
