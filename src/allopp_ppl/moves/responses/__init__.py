"""How the gene trees follow a change of the species history or the assignment."""
