"""The local stage: descents by quasi-Newton or least-squares steps, on measured or given slopes."""
