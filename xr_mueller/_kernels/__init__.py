"""numpy in, numpy out. Formulas are plain arithmetic; `table` lists them, and `runner` applies them."""
