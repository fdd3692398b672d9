"""One reader for each format of alignments, and the text beneath them."""
