"""Many trajectories: grids, vector lanes, stores and clusters."""
