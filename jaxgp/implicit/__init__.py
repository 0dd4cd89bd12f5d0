"""The implicit derivative, which every entry point shares."""
