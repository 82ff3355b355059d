"""Results for other programs. `quantities` chooses and reads, `csv_rows` and `tiff_stack` write."""
