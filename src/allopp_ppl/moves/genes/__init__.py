"""Moves on the gene trees and the assignment, decided locus by locus."""
