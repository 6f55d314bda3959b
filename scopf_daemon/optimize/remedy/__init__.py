"""The remedy: the shortest, then cheapest, list of actions that brings given set points under `warning`."""
