"""From what was reported to what a run starts from: the present state of the grid, and how far it can be trusted."""
