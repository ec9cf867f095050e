"""The same function in less memory: the loss, activations and attention. Knows no sketch."""
