"""Routes for wide panels, whose cost is linear in the number of units."""
