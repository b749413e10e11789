"""The thin layer that wires the stages into `model.fit` and `fit.predict`."""
