"""Linear maps: their structure, their products, and what probing tells of them."""
