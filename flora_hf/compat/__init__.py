"""Every private name of torch, transformers and accelerate that we use. A new release of theirs may break these."""
