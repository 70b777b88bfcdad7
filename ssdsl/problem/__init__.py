"""A compiled model bound to its data: everything between the compiler and the results."""
