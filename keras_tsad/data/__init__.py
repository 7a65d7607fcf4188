"""Reading files, checking series and cutting windows. Internal, but for `read_series`."""
