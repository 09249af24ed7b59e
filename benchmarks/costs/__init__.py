"""What one kind of problem costs beside another. Each suite yields lines of text."""
