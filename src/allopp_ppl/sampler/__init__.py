"""The kernel, its starting states and adaptation, and the driver of long runs."""
