"""What the config and the flags ask for."""
