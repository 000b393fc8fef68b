"""Instance files, and safe writing of any output."""
