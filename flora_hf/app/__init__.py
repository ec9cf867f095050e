"""Everything behind the `flora-hf` command. It uses the rest of the package, and the rest never imports it."""
