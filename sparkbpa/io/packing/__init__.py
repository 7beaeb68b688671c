"""Writing packed panels. It takes long or wide sources, and gives a folder that scans read fast."""
