"""All that the package knows of time: stamps, zones, clock changes, sampling steps and clocks."""
