"""The maths: projections, sketches, momentum and Adafactor. Depends on torch alone."""
