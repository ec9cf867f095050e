"""From rows to examples and scores: a file per task, each with its own options."""
