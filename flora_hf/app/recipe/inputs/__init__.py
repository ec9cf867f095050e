"""What a run starts from: its examples and its model."""
