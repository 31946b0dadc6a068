"""Functionals, adjoints, Hessians and the Taylor test."""
