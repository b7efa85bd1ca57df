"""One reader per file format. Each reports bad input as an InputError that names the file."""
