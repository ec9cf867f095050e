"""Reading, running and writing a model a block at a time, so that it never has to fit in memory."""
