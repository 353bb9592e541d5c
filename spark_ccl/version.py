"""The release, which the package, its wheel and the command all give."""

__version__ = "0.3.0"
