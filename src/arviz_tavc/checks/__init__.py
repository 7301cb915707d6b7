"""Whether a run can be believed: the checks, and one verdict from their findings."""
