"""The recipes: reading data, a file per task, metrics, and the run that joins them."""
