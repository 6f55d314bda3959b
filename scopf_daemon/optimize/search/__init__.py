"""The search for the cheapest dispatch within the risk budgets; docs/algorithm.md explains it."""
