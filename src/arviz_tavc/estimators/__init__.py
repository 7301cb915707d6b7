"""Estimators of the TAVC. They take unlabelled draws, and return it with degrees of freedom."""
