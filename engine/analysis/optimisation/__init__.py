"""Where sites should go, and how their sectors should point."""
