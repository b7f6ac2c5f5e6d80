"""One file a command. The libraries are imported inside each, so that --help is quick."""
