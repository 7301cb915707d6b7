"""The public calls on draws, a file each."""
