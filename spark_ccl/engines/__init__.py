"""Engines hold shards, deliver operations to them and recover from loss."""
