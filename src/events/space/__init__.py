"""This package handles events in the plane: polygons, projections and rasters."""
