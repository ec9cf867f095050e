"""Chat. A row passes through `layouts`, `turns`, `template` and `spans`, and `task` ties them to the run."""
