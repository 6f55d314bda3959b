"""Contingency lists, and the choice of what is lost and what is watched."""
