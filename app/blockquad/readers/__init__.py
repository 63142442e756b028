"""Matrix files, and the layer of text and tables on which every reader is built."""
