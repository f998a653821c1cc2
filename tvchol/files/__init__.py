"""From a file's bytes to a frame. Nothing here knows of the model."""
