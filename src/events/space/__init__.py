"""Events in the plane: polygons, projections and rasters."""
