"""A loop's stability and margins, from how it answers a small pulse; and gains that follow from that answer."""
