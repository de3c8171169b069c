"""Tables that are read whole on the driver: locations, ties and published diaries."""
