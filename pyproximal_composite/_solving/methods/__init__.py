"""The methods, each in a file or a folder. `policy` chooses among them."""
