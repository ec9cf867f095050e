"""How a gradient reaches its sketch.

A fused layer, of which there is a file for each kind, adds to the sketch without forming the dense gradient. Every
other weight takes the fallback: autograd forms its dense gradient, which is compressed and freed as soon as it arrives.
"""
