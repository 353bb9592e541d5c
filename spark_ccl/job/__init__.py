"""The command line: arguments and files in, files out."""
