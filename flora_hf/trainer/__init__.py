"""The Trainer's side: the flag, the callback and the subclasses."""
