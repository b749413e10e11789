"""The contracts between models and methods, and the records, scales and random streams that all layers share."""
