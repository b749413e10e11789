"""The MSE estimators, one in each file."""
