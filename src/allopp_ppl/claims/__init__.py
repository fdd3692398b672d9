"""What the answer states, draw by draw. The stopping rule watches these, and the summaries average them."""
