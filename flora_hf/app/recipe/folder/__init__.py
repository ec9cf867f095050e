"""The run's folder: its record, its files, resuming from it and uploading it."""
