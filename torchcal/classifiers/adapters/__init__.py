"""Short ways to write a plugin: each turns another library's model into a `Classifier`."""
