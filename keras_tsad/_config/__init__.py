"""What a detector was asked for, and what the data then decided."""
