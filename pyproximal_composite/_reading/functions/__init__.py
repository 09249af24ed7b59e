"""Reading PyProximal's operators, and the user's own, into pieces with exact proxes."""
