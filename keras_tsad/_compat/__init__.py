"""All that exists only so that the files of older releases still open."""
