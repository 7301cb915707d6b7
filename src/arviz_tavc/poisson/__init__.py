"""The public calls that solve the Poisson equation, from draws or from a simulator."""
