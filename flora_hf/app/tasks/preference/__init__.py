"""Pairs of a chosen and a rejected reply.

`layouts` reads a row as two conversations, and `task` turns them into one example through chat's own code.
"""
