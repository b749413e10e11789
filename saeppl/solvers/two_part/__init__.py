"""The model for incomes with many zeros."""
