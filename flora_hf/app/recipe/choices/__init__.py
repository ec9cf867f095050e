"""What a run decides where its settings leave it open, such as the micro-batch."""
