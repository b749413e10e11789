"""The public calls: `Fit` and its methods, and `direct`, `select`, `change`, `compare` and `load`."""
