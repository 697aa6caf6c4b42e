"""The local stage for short budgets: steps on a quadratic model."""
