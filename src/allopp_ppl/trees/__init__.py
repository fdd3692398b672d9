"""The arrays that hold gene trees, networks and MUL-trees."""
