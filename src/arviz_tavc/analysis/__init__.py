"""The pipeline from selected draws to estimates and a verdict. Start at `pipeline.analyse`."""
