"""The rules that choose the length of a step."""
