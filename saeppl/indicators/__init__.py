"""The functions h(y_i1, ..., y_iN) that summarise an area, and their kernels."""
