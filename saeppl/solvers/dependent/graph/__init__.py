"""A PyMC graph whose areas depend on each other, read as a model on a field. Importing its modules imports PyMC."""
