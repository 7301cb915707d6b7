"""The Poisson-equation estimators, on a stream."""
