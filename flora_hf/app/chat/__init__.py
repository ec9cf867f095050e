"""`flora-hf chat`: a conversation with a run, an adapter or any model."""
