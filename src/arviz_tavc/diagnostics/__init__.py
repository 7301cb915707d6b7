"""The public calls: labelled draws in, labelled results out."""
