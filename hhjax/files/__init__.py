"""Reading and writing files: tables, saved results and run files."""
