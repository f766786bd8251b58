"""The guard against blind spots: checks of single cells, which no label and no other column can outweigh. Private."""
