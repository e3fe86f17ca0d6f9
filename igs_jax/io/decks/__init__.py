"""Abaqus, CalculiX and Nastran decks: read the nodes and elements, and add results and loads."""
