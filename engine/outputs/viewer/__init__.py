"""The live map: a small server on this machine, and its page."""
