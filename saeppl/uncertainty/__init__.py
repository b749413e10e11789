"""MSE and interval methods. They see the solver contract, never a model class."""
