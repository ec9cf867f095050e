"""Reading users' files as they are saved."""
