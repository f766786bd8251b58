"""Kernel functions and the tiled products that everything else calls. Private."""
