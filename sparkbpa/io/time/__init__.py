"""Time: how it is written, its steps and grids, and how a source is aligned with a grid."""
