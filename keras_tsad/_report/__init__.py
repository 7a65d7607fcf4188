"""What a `Report` holds, and how it is put into words, pictures and a page."""
