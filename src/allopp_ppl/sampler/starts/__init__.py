"""Starting states, from the distances between sequences."""
