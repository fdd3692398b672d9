"""What the draws say, as figures and in words."""
