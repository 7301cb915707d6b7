"""The public calls that solve the Poisson equation, with their state, solution and guard."""
