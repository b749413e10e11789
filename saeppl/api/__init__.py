"""The public calls: a fit and its methods, direct estimates, model comparison and the posterior."""
