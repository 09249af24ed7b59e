"""The functions and operators of a problem, with no PyProximal class among them."""
