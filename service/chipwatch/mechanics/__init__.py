"""Tool, cut, chip geometry and force laws."""
