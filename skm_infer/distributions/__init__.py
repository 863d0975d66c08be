"""The distribution families of the reaction language."""
