"""`Barrier`, with the model that it steps on."""
