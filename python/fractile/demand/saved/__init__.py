"""Saved models. Each format version has a module of its own, which alone knows that format's names."""
