"""Whether a run can be believed: a file a check, and one verdict from their findings."""
