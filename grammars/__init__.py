"""The lark grammar of reaction files."""
