"""All knowledge of PyProximal's and PyLops' classes, and of their faults."""
