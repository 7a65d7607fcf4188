"""Training the network of `AutoDetector`'s combiner, on synthetic series only."""
