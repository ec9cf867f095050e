"""One run: its settings, model, training, meters and output."""
