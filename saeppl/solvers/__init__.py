"""Each built-in model's numerics, in a folder of its own, and the parts that several of them share."""
