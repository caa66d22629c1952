"""Labels to contours and back, edge lists, meshes and measurements."""
