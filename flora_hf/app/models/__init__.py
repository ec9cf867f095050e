"""Building models, for the tasks, the planner and the run alike."""
