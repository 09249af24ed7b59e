"""What one kind of problem costs beside another. Each suite yields lines of text."""

import os

from .. import ONE_THREAD

# Some suites are also run on more threads, so the caller's choice stands.
os.environ.update(ONE_THREAD | os.environ)
