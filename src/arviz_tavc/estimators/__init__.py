"""Arrays in, matrix and degrees of freedom out. Nothing here knows of labels or containers."""
