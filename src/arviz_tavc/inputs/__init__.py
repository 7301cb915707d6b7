"""From the containers that users bring to selected, labelled draws."""
