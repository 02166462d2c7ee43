"""Epochs and their sources: containers, simulation, readers and preprocessing."""
