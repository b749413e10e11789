"""Models whose areas depend on each other, through one long vector of normal effects with a sparse precision.

That vector is called the field. In shapes, N is its length and E the number of entries stored of its precision.
"""
