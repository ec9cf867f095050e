"""What a run says about its results."""
