"""Faster forms of prediction and refitting, for the graphs that show that they allow them."""
