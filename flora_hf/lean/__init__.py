"""Lean modules and the chunked loss, which compute the same function as the model's own code in less memory.

Most of them save fewer activations for the backward pass. Nothing here depends on sketches.
"""
