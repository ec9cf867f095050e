"""What a run minimizes. A task names its objective, and the Trainer, the planner and the export all call it."""
