"""Every use of another library's internals, one module for each library."""
