"""One step of each way of moving a model's state, and the events between steps."""
