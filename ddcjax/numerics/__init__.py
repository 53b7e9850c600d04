"""Textbook pieces that several searches on the host share. They know nothing of models."""
