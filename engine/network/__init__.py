"""From path loss to what a network delivers, on maps and at points."""
