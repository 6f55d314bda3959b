"""MATPOWER cases: text and binary files in, text files out."""
