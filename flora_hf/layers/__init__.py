"""How a gradient reaches its sketch: a file per layer kind, and the fallback."""
