"""Many chains for a long time: devices, stopping, checkpoints and the compile cache."""
