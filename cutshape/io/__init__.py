"""Meshes in; VTK, STL and pictures out."""
